"""Output regulators for linear plants, as bdsim blocks: design, simulate, compare."""

import importlib
from typing import TYPE_CHECKING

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
from orblocks.laws.linear import Controller
from orblocks.problem import Problem
from orblocks.problem.limits import between
from orblocks.problem.nonlinear_plant import NonlinearPlant
from orblocks.problem.plant_set import PlantSet
from orblocks.signals.signal import Signal, constant, exponential, harmonics, polynomial, ramp, sinusoid

if TYPE_CHECKING:
    from orblocks.blocks.allocator import HybridAllocator
    from orblocks.blocks.controllers import (
        H2ZeroDynamicsController,
        InternalModelController,
        LinearController,
    )
    from orblocks.blocks.exosystem import Exosystem
    from orblocks.blocks.laws import DecouplingLaw, RegulatorFF
    from orblocks.blocks.observer import KalmanObserver
    from orblocks.blocks.online_allocator import OnlineAllocator
    from orblocks.blocks.plant import Plant
    from orblocks.blocks.sampled import SampledController
    from orblocks.files import load, load_design, save
    from orblocks.identification.identify import identify
    from orblocks.simulation.run import Run, simulate
    from orblocks.simulation.wiring import closed_loop, simulator
    from orblocks.study.comparison import compare
    from orblocks.study.drawing import block_diagram
    from orblocks.study.margins import margins
    from orblocks.study.sweeps import sweep

__version__ = "0.1.0"

# These load on first use: bdsim alone takes over a second to import.
_LAZY = {
    "block_diagram": "study.drawing",
    "margins": "study.margins",
    "DecouplingLaw": "blocks.laws",
    "Exosystem": "blocks.exosystem",
    "H2ZeroDynamicsController": "blocks.controllers",
    "HybridAllocator": "blocks.allocator",
    "InternalModelController": "blocks.controllers",
    "KalmanObserver": "blocks.observer",
    "LinearController": "blocks.controllers",
    "OnlineAllocator": "blocks.online_allocator",
    "Plant": "blocks.plant",
    "RegulatorFF": "blocks.laws",
    "Run": "simulation.run",
    "SampledController": "blocks.sampled",
    "closed_loop": "simulation.wiring",
    "compare": "study.comparison",
    "identify": "identification.identify",
    "load": "files",
    "load_design": "files",
    "save": "files",
    "simulate": "simulation.run",
    "simulator": "simulation.wiring",
    "sweep": "study.sweeps",
}

__all__ = [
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
    "to_control",
    "vstar",
]


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'orblocks' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"orblocks.{_LAZY[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
