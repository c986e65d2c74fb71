"""Ludeke and Iwasaki (2024), section V: the five impulse responses of Fig. 1."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import orblocks as orb
from diagrams.report import line_style, plots, side_by_side
from orblocks.models import mass_spring


def impulse_response(design: Any, T: float) -> Any:
    """An impulse in w_d sets the force to alpha."""
    bd = orb.simulator().blockdiagram()
    force = bd.EXOSYSTEM(S=0, impulses=[(0, mass_spring.ALPHA)], name="exosystem")
    mass = bd.PLANT(design.problem, name="plant")
    law = bd.H2ZERODYNAMICSCONTROLLER(design, name="controller")
    bd.connect(force.w, mass.w)
    bd.connect(mass.y, law.y)
    bd.connect(law.u, mass.u)
    return orb.simulate(bd, T, dt=0.005)


def settles_to(t: Any, values: Any) -> str:
    late = values[t > t[-1] - 2 * np.pi]
    middle, swing = round((late.max() + late.min()) / 2, 3) + 0.0, np.ptp(late) / 2
    return f"{middle:g}" + (f" +- {swing:.4f}" if swing > 1e-3 else "")


def main() -> dict[str, Figure]:
    figure, axes = plots("Impulse responses (Fig. 1); the legend gives rho and omega", 2)
    rows = []
    for k, (rho, omega) in enumerate(mass_spring.CASES):
        design, name = mass_spring.design(rho, omega), f"({rho}, {omega:g})" if omega else f"({rho}, -)"
        run = impulse_response(design, T=80)
        p, u, early = run["plant.x"][:, 0], run["controller.u"][:, 0], run.t <= 25
        axes[0, 0].plot(run.t[early], p[early], label=name, **line_style(k))
        axes[1, 0].plot(run.t[early], u[early], **line_style(k))
        position, force = mass_spring.ALPHA * rho, mass_spring.ALPHA * (4 * rho - 1)
        rows += [
            (f"{name} squared H2 norm", "", f"{design.h2_norm**2:.6f}"),
            (f"{name} p settles to", f"{position:g}" + ", oscillating" * bool(omega), settles_to(run.t, p)),
            (f"{name} u settles to", f"{force:g}" + ", oscillating" * (omega == 1), settles_to(run.t, u)),
        ]
    side_by_side("Mass and spring (Ludeke and Iwasaki)", rows)
    axes[0, 0].set_ylabel("position p")
    axes[1, 0].set_ylabel("input u")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return {"mass_spring_fig_1": figure}
