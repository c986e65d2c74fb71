"""Output regulators for linear plants, as bdsim blocks: design, simulate, compare."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from orblocks.blocks.adaptive import AdaptiveRegulator
    from orblocks.blocks.allocator import HybridAllocator
    from orblocks.blocks.controllers import H2ZeroDynamicsController, InternalModelController, LinearController
    from orblocks.blocks.exosystem import Exosystem
    from orblocks.blocks.laws import DecouplingLaw, RegulatorFF
    from orblocks.blocks.observer import KalmanObserver
    from orblocks.blocks.online_allocator import OnlineAllocator
    from orblocks.blocks.plant import Plant
    from orblocks.blocks.sampled import SampledController
    from orblocks.design.adaptive.design import design_adaptive_regulator
    from orblocks.design.allocation.design import design_allocation
    from orblocks.design.classical.feedforward import design_feedforward
    from orblocks.design.classical.low_gain import design_low_gain_regulator
    from orblocks.design.classical.observer import design_observer_regulator
    from orblocks.design.classical.robust import design_robust_regulator
    from orblocks.design.decoupling.design import design_decoupling
    from orblocks.design.export import to_control
    from orblocks.design.geometry import decompose, invariant_zeros, rstar, stabilizing_friend, vstar
    from orblocks.design.h2.pattern import design_pattern
    from orblocks.design.h2.regulator import design_h2_regulator
    from orblocks.design.h2.zero_dynamics import design_zero_dynamics
    from orblocks.design.regulator_equations import solve_regulator, stationary_response
    from orblocks.design.result import Design
    from orblocks.design.tuning.pid import design_pid
    from orblocks.design.tuning.regulator import design_regulator
    from orblocks.errors import DesignError, DesignWarning, MarginWarning, ModelError
    from orblocks.files import load, load_design, save
    from orblocks.files.tables import table
    from orblocks.identification.identify import identify
    from orblocks.laws.linear import Controller
    from orblocks.problem import Problem
    from orblocks.problem.limits import between
    from orblocks.problem.nonlinear_plant import NonlinearPlant
    from orblocks.problem.plant_set import PlantSet
    from orblocks.signals.signal import Signal, constant, exponential, harmonics, polynomial, ramp, sinusoid
    from orblocks.simulation.run import Run, simulate
    from orblocks.simulation.wiring import closed_loop, simulator
    from orblocks.study.comparison import compare
    from orblocks.study.drawing import block_diagram
    from orblocks.study.margins import margins
    from orblocks.study.sweeps import sweep

__version__ = "0.4.0"

# Each name loads on first use, so that `orblocks --help` needs no numpy, and a design no simulator.
_NAMES_BY_MODULE = {
    "blocks.adaptive": "AdaptiveRegulator",
    "blocks.allocator": "HybridAllocator",
    "blocks.controllers": "H2ZeroDynamicsController InternalModelController LinearController",
    "blocks.exosystem": "Exosystem",
    "blocks.laws": "DecouplingLaw RegulatorFF",
    "blocks.observer": "KalmanObserver",
    "blocks.online_allocator": "OnlineAllocator",
    "blocks.plant": "Plant",
    "blocks.sampled": "SampledController",
    "design.adaptive.design": "design_adaptive_regulator",
    "design.allocation.design": "design_allocation",
    "design.classical.feedforward": "design_feedforward",
    "design.classical.low_gain": "design_low_gain_regulator",
    "design.classical.observer": "design_observer_regulator",
    "design.classical.robust": "design_robust_regulator",
    "design.decoupling.design": "design_decoupling",
    "design.export": "to_control",
    "design.geometry": "decompose invariant_zeros rstar stabilizing_friend vstar",
    "design.h2.pattern": "design_pattern",
    "design.h2.regulator": "design_h2_regulator",
    "design.h2.zero_dynamics": "design_zero_dynamics",
    "design.regulator_equations": "solve_regulator stationary_response",
    "design.result": "Design",
    "design.tuning.pid": "design_pid",
    "design.tuning.regulator": "design_regulator",
    "errors": "DesignError DesignWarning MarginWarning ModelError",
    "files": "load load_design save",
    "files.tables": "table",
    "identification.identify": "identify",
    "laws.linear": "Controller",
    "problem": "Problem",
    "problem.limits": "between",
    "problem.nonlinear_plant": "NonlinearPlant",
    "problem.plant_set": "PlantSet",
    "signals.signal": "Signal constant exponential harmonics polynomial ramp sinusoid",
    "simulation.run": "Run simulate",
    "simulation.wiring": "closed_loop simulator",
    "study.comparison": "compare",
    "study.drawing": "block_diagram",
    "study.margins": "margins",
    "study.sweeps": "sweep",
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names.split()}

__all__ = [
    "AdaptiveRegulator",
    "Controller",
    "DecouplingLaw",
    "Design",
    "DesignError",
    "DesignWarning",
    "Exosystem",
    "H2ZeroDynamicsController",
    "HybridAllocator",
    "InternalModelController",
    "KalmanObserver",
    "LinearController",
    "MarginWarning",
    "ModelError",
    "NonlinearPlant",
    "OnlineAllocator",
    "Plant",
    "PlantSet",
    "Problem",
    "RegulatorFF",
    "Run",
    "SampledController",
    "Signal",
    "between",
    "block_diagram",
    "closed_loop",
    "compare",
    "constant",
    "decompose",
    "design_adaptive_regulator",
    "design_allocation",
    "design_decoupling",
    "design_feedforward",
    "design_h2_regulator",
    "design_low_gain_regulator",
    "design_observer_regulator",
    "design_pattern",
    "design_pid",
    "design_regulator",
    "design_robust_regulator",
    "design_zero_dynamics",
    "exponential",
    "harmonics",
    "identify",
    "invariant_zeros",
    "load",
    "load_design",
    "margins",
    "polynomial",
    "ramp",
    "rstar",
    "save",
    "simulate",
    "simulator",
    "sinusoid",
    "solve_regulator",
    "stabilizing_friend",
    "stationary_response",
    "sweep",
    "table",
    "to_control",
    "vstar",
]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'orblocks' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"orblocks.{_MODULES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
