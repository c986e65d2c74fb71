"""Lunze (2021), section 6: a point mass on a circle. Figs. 8 to 11, and the case that they leave out."""

import numpy as np
from matplotlib.figure import Figure

import orblocks as orb
from diagrams.report import Array, Result, backdrop, curve, describe, finished, panels, side_by_side
from orblocks.models import point_mass

NOMINAL = point_mass.problem()
PLANTS = {"10 kg": NOMINAL, "both masses 13 kg": point_mass.problem(13, 13), "x mass 13 kg": point_mass.problem(13, 10)}


def wire(problem: orb.Problem, design: Result) -> Result:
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


def draw(runs: dict[str, Result]) -> Figure:
    """Two runs side by side. As in the report, e is the reference minus the output."""
    figure, axes = panels("ab;cd;ef", [3.0, 1.6, 1.8])
    points = np.vstack([[-1, -1], [1, 1], *(run["plant.x"][:, [0, 2]] for run in runs.values())])
    low, high = points.min(axis=0) - 0.15, points.max(axis=0) + 0.15
    for (name, run), letters in zip(runs.items(), ("ace", "bdf"), strict=True):
        plane, error, position = (axes[letter] for letter in letters)
        w, path = run["exosystem.w"], run["plant.x"][:, [0, 2]]
        backdrop(plane, w[:, 0], w[:, 1], "reference")
        curve(plane, path[:, 0], path[:, 1], 0, "mass")
        plane.plot(*path[0], "ko", markersize=4, label="start")
        plane.set(xlabel="x [m]", aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        for i, label in enumerate("xy"):
            curve(error, run.t, run["plant.e"][:, i], i + 1, f"{label} error")
        backdrop(position, run.t, w[:, 0])
        curve(position, run.t, path[:, 0], 0)
        describe(plane, name, "y [m]")
        describe(error, "reference minus output", "e [m]")
        describe(position, "position", "x [m]")
    for left, right in zip("ce", "df", strict=True):
        axes[right].sharey(axes[left])
        axes[left].autoscale(axis="y")
    return finished(figure)


def main() -> dict[str, Figure]:
    observer = orb.design_observer_regulator(NOMINAL, K=point_mass.K, G=point_mass.G)
    designs = {
        "feedforward": orb.design_feedforward(NOMINAL, K=point_mass.K),
        "observer": observer,
        "robust": orb.design_robust_regulator(NOMINAL),
    }
    study = orb.compare(designs, PLANTS, T=40, dt=0.01, wire=wire)

    def spell(values: Array) -> str:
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
    runs, first_two = study.runs, list(PLANTS)[:2]
    return {
        "point_mass_figs_8_9": draw({f"feedforward, {name}": runs["feedforward", name] for name in first_two}),
        "point_mass_figs_10_11": draw({f"observer-based, {name}": runs["observer", name] for name in first_two}),
        "point_mass_one_mass": draw(
            {f"{name}, x mass 13 kg": runs[name, "x mass 13 kg"] for name in ("observer", "robust")}
        ),
        **{f"point_mass_{name}_loop": orb.block_diagram(wire(NOMINAL, design)) for name, design in designs.items()},
    }
