"""Lunze (2021), section 6: a point mass on a circle. Figs. 8 to 11, and the case that they leave out."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import orblocks as orb
from diagrams.report import line_style, plots, side_by_side
from orblocks.models import point_mass

NOMINAL = point_mass.problem()
PLANTS = {"10 kg": NOMINAL, "both masses 13 kg": point_mass.problem(13, 13), "x mass 13 kg": point_mass.problem(13, 10)}


def wire(problem: orb.Problem, design: Any) -> Any:
    """The loop of each regulator, block by block."""
    bd = orb.simulator().blockdiagram()
    circle = bd.EXOSYSTEM(problem, name="exosystem")
    mass = bd.PLANT(problem, name="plant")
    bd.connect(circle.w, mass.w)
    if design.controller.inputs == ("e",):
        law = bd.INTERNALMODELCONTROLLER(design, name="controller")
        bd.connect(mass.e, law.e)
    elif design.controller.inputs == ("y",):
        law = bd.REGULATORFF(design, name="controller")
        observer = bd.KALMANOBSERVER(design, name="observer")
        bd.connect(mass.y, observer.y)
        bd.connect(law.u, observer.u)
        bd.connect(observer.x, law.x)
        bd.connect(observer.w, law.w)
    else:
        law = bd.REGULATORFF(design, name="controller")
        bd.connect(mass.x, law.x)
        bd.connect(circle.w, law.w)
    bd.connect(law.u, mass.u)
    return bd


def draw(title: str, runs: dict[str, Any]) -> Figure:
    figure, axes = plots(title, 2, len(runs), sharey="row")
    for (name, run), (top, bottom) in zip(runs.items(), axes.T, strict=True):
        top.set_title(name, fontsize="medium")
        for i, label in enumerate("xy"):
            top.plot(run.t, run["plant.e"][:, i], label=f"{label} error", **line_style(i))
        bottom.plot(run.t, run["plant.x"][:, 0], label="x", **line_style(0))
        bottom.plot(run.t, run["exosystem.w"][:, 0], label="command", **line_style(1))
    axes[0, 0].set_ylabel("error [m]")
    axes[1, 0].set(ylabel="position [m]", ylim=(-2.3, 2.3))
    for ax in axes[:, -1]:
        ax.legend(loc="upper right", ncols=2)
    return figure


def main() -> dict[str, Figure]:
    observer = orb.design_observer_regulator(NOMINAL, K=point_mass.K, G=point_mass.G)
    designs = {
        "feedforward": orb.design_feedforward(NOMINAL, K=point_mass.K),
        "observer": observer,
        "robust": orb.design_robust_regulator(NOMINAL),
    }
    study = orb.compare(designs, PLANTS, T=40, dt=0.01, wire=wire)

    def spell(values: Any) -> str:
        return " ".join(f"{round(value, 2) + 0.0:g}" for value in np.ravel(values))

    A, _, C = NOMINAL.with_exosystem()
    as_printed = max(np.linalg.eigvals(A + point_mass.G @ C), key=lambda s: (s.real, s.imag))
    claims = {
        "feedforward": ["0", "not 0", "not tried"],
        "observer": ["0", "0", "0, by Theorem 2"],
        "robust": ["not tried"] * 3,
    }
    side_by_side(
        "Point mass on a circle (Lunze)",
        [
            ("Pi, by rows", "1 0 0 -1 0 1 1 0", spell(observer.Pi)),
            ("Gamma, by rows", "-10 0 0 -10", spell(observer.Gamma)),
            ("poles of the loop", "-0.25 -0.4 -0.5 -0.6", spell(designs["feedforward"].poles.real[::-1])),
            ("poles of the observer", "-1 -1.2 -1.3 -1.5 -1.6 -1.7", spell(observer.poles.real[5::-1])),
            *(
                (f"error gain: {name}, {plant}", claim, f"{study[name, plant]['error_gain']:.5f}")
                for name in designs
                for plant, claim in zip(PLANTS, claims[name], strict=True)
            ),
        ],
        f"The observer uses minus the printed G, which as printed gives a pole at {as_printed:.1f}.",
        "It holds one copy of the exosystem, and robustness with two outputs needs two.",
    )
    runs = study.runs
    return {
        "point_mass_figs_8_9": draw(
            "Feedforward regulator (Figs. 8 and 9)", {name: runs["feedforward", name] for name in list(PLANTS)[:2]}
        ),
        "point_mass_figs_10_11": draw(
            "Observer-based regulator (Figs. 10 and 11)", {name: runs["observer", name] for name in list(PLANTS)[:2]}
        ),
        "point_mass_one_mass": draw(
            "Only the x mass is 13 kg", {f"{name} regulator": runs[name, "x mass 13 kg"] for name in list(designs)[1:]}
        ),
    }
