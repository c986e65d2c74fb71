"""Bernhard and Adamy, section V: two manoeuvres of the Lynx helicopter, Figs. 1 and 2."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import orblocks as orb
from diagrams.report import line_style, plots, side_by_side
from orblocks.models import lynx

DESCENT, ROLL = 1, 6


def wire(problem: orb.Problem, design: Any) -> Any:
    bd = orb.simulator().blockdiagram()
    references = bd.EXOSYSTEM(problem, name="exosystem")
    helicopter = bd.PLANT(problem, name="plant")
    law = bd.DECOUPLINGLAW(design, name="controller")
    bd.connect(references.w, helicopter.w, law.w)
    bd.connect(helicopter.x, law.x)
    bd.connect(law.u, helicopter.u)
    return bd


def fly(problem: orb.Problem, tuning: dict[str, Any], *freedoms: str) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """(the optimal design, each freedom's run, each one's row of metrics)."""
    designs = {name: orb.design_decoupling(problem, freedom=name, **tuning) for name in freedoms}
    study = orb.compare(designs, T=tuning["horizon"], dt=0.005, wire=wire)
    runs = {name: study.runs[name, "nominal"] for name in designs}
    return designs["optimal"], runs, {row["design"]: row for row in study}


def slalom() -> Figure:
    design, runs, rows = fly(lynx.slalom(), lynx.SLALOM, "optimal", "finite", "pseudoinverse", "hinf")
    settled = 100 * runs["optimal"]["plant.x"][runs["optimal"].t > 10, DESCENT]
    side_by_side(
        "Lynx, slalom (Bernhard and Adamy, Example 1)",
        [
            ("decay of the internal dynamics [1/s]", "1.765", f"{design.decay:.4f}"),
            ("J static - J finite horizon", "< 0.0002", f"{rows['optimal']['cost'] - rows['finite']['cost']:.6f}"),
            ("mean roll [deg]", "2.35", f"{np.degrees(design.Pi[ROLL, 0] * design.problem.w0[0]):.3f}"),
            ("settled descent rate [cm/s]", "3.9 to 4.7", f"{settled.min():.2f} to {settled.max():.2f}"),
            *(
                (
                    f"input energy, {name}",
                    figure,
                    f"{rows[name]['input_energy']:.3f} (2 J = {2 * rows[name]['cost']:.3f})",
                )
                for name, figure in (("optimal", "0.6"), ("pseudoinverse", "3.03"), ("hinf", "6.25"))
            ),
        ],
        "The input energies do not reproduce: the optimum spends more input than the pseudoinverse, and what",
        f"falls is the total cost, by {1 - rows['optimal']['cost'] / rows['pseudoinverse']['cost']:.0%}. "
        "The paper only cites its H-infinity method; this one is a bounded-real LMI.",
    )
    figure, axes = plots("Slalom with sideslip (Fig. 1)", 3)
    for k, (name, run) in enumerate(runs.items()):
        energy = cumulative_trapezoid((run["controller.u"] ** 2).sum(axis=1), run.t, initial=0)
        x = run["plant.x"]
        for ax, values in zip(axes[:, 0], (np.degrees(x[:, ROLL]), x[:, DESCENT], energy), strict=True):
            ax.plot(run.t, values, label=name, **line_style(k))
    for ax, label in zip(axes[:, 0], ("roll [deg]", "descent rate [m/s]", "input energy [rad² s]"), strict=True):
        ax.set_ylabel(label)
    axes[0, 0].legend(ncols=2)
    return figure


def acceleration() -> Figure:
    design, runs, rows = fly(lynx.acceleration(), lynx.ACCELERATION, "optimal", "finite", "trace")
    least = rows["finite"]["cost"]
    side_by_side(
        "Lynx, acceleration (Example 2)",
        [
            ("decay of the internal dynamics [1/s]", "1.96", f"{design.decay:.3f}"),
            ("J finite horizon", "", f"{least:.6f}"),
            ("static over finite horizon [%]", "100.12", f"{100 * rows['optimal']['cost'] / least:.4f}"),
            ("trace over finite horizon [%]", "123.89", f"{100 * rows['trace']['cost'] / least:.4f}"),
        ],
    )
    figure, axes = plots("Acceleration and deceleration (Fig. 2)", 2)
    for k, (name, run) in enumerate(runs.items()):
        x, u = run["plant.x"], run["controller.u"]
        axes[0, 0].plot(run.t, x[:, 0], label=name, **line_style(k))
        rate = ((x @ design.Qx * x).sum(axis=1) + (u @ design.Ru * u).sum(axis=1)) / 2
        axes[1, 0].semilogy(run.t, rate, **line_style(k))
    axes[0, 0].set_ylabel("added forward speed [m/s]")
    axes[1, 0].set_ylabel("rate of the cost [1/s]")
    axes[0, 0].legend()
    return figure


def main() -> dict[str, Figure]:
    return {"lynx_fig_1": slalom(), "lynx_fig_2": acceleration()}
