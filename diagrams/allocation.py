"""Galeani, Serrani, Varano and Zaccarian (2015), section 5: Table 1 and Figs. 2 to 4."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import orblocks as orb
from diagrams.report import line_style, plots, side_by_side
from orblocks.models import overactuated

PROBLEM = overactuated.problem()


def run(design: Any, T: float) -> tuple[Any, Any, Any]:
    """(the run, u_ss, x - x_ss) of the paper's Fig. 1."""
    bd = orb.simulator().blockdiagram()
    exosystem = bd.EXOSYSTEM(PROBLEM, name="exosystem")
    plant = bd.PLANT(PROBLEM, name="plant")
    allocator = bd.HYBRIDALLOCATOR(design, name="allocator")
    law = bd.REGULATORFF(design, name="controller")
    bd.connect(exosystem.w, plant.w, allocator.w, law.w)
    bd.connect(allocator.theta, law.theta)
    bd.connect(plant.x, law.x)
    bd.connect(law.u, plant.u)
    result = orb.simulate(bd, T, dt=0.001)
    piece, w = result.j % len(design.times), result["exosystem.w"]
    steady_input, steady_state = (np.einsum("tiq,tq->ti", M[piece], w) for M in (design.Gammas, design.Pis))
    return result, steady_input, result["plant.x"] - steady_state


def inputs(designs: dict[str, Any]) -> Figure:
    figure, axes = plots("Steady-state and actual input (Fig. 2)", 2, 3, sharey="row")
    for k, (name, design) in enumerate(designs.items()):
        result, steady, _ = run(design, T=2)
        for i in range(3):
            axes[0, i].plot(result.t, steady[:, i], label=name, **line_style(k))
            axes[1, i].plot(result.t, result["controller.u"][:, i], **line_style(k))
            axes[0, i].set_title(f"input {i + 1}", fontsize="medium")
    axes[0, 0].set_ylabel("$u_{ss}$")
    axes[1, 0].set_ylabel("$u$")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def errors(title: str, designs: dict[str, Any]) -> Figure:
    figure, axes = plots(title, 2)
    for k, (name, design) in enumerate(designs.items()):
        result, _, mismatch = run(design, T=6)
        axes[0, 0].semilogy(result.t, np.linalg.norm(result["plant.e"], axis=1), label=name, **line_style(k))
        axes[1, 0].plot(result.t, np.linalg.norm(mismatch, axis=1), **line_style(k))
    axes[0, 0].set_ylabel("$|e|$")
    axes[1, 0].set_ylabel("$|x - x_{ss}|$")
    axes[0, 0].legend()
    return figure


def main() -> dict[str, Figure]:
    designs = {pieces: orb.design_allocation(PROBLEM, pieces, bound=100) for pieces in (1, 10, 30, 100)}
    baselines = designs[1].baselines()
    jumping = orb.design_allocation(PROBLEM, 10, bound=100, continuous=False)
    printed = {"without input 1": "567.70", "without input 2": "388.23", "without input 3": "257.05", "least norm": ""}
    side_by_side(
        "Peak of the steady-state input (Galeani et al., Table 1), with |theta| at most 100",
        [
            *((name, figure, f"{baselines[name].peak:.2f}") for name, figure in printed.items()),
            *(
                (f"{pieces} pieces" if pieces > 1 else "constant theta", figure, f"{designs[pieces].peak:.2f}")
                for pieces, figure in zip(designs, ("164.48", "158.30", "153.69", "151.89"), strict=True)
            ),
            ("10 pieces without continuity", "", f"{jumping.peak:.2f}"),
            ("  and the peak of u itself", "", f"{jumping.input_peak:.2f}"),
        ],
        "567.70 is the positive peak alone. The paper's other peaks are those of a grid in time, and its bound",
        "on theta depends on a basis that it does not give; these are true peaks, in an orthonormal basis.",
    )
    lqr = orb.design_allocation(PROBLEM, 10, bound=100, Qx=1, Ru=1)
    return {
        "allocation_fig_2": inputs({"10 pieces": designs[10], "without input 3": baselines["without input 3"]}),
        "allocation_fig_3": errors("A continuous schedule (Fig. 3)", {"friend of R*": designs[10], "LQR": lqr}),
        "allocation_fig_4": errors("Jumps without continuity (Fig. 4)", {"friend of R*": jumping}),
    }
