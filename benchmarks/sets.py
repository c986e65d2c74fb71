"""One regulator for a set of plants, beside a regulator for the nominal plant, a PID and finite differences."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import scipy.optimize

import orblocks as orb
from benchmarks.plant_sets import DATA, SETS, puma
from benchmarks.timing import Line, timed
from orblocks.design.tuning import optimiser


def _worst_margin(design: Callable[[], orb.Design], plants: orb.PlantSet) -> str:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            margin = orb.margins(design(), plants).disk
    except orb.DesignError:
        return "not found"
    return f"{margin:.2f}" if margin else "unstable"


def _line(name: str, plants: orb.PlantSet, asked: dict[str, Any]) -> Line:
    seconds, design = timed(lambda: orb.design_regulator(plants, **asked), seconds=0, least=1)
    nominal = _worst_margin(lambda: orb.design_regulator(plants.nominal, **asked), plants)
    pid = _worst_margin(lambda: orb.design_pid(plants, **asked), plants)
    return Line(
        f"{name}: {plants.describe()}",
        "the same for the nominal plant; `design_pid` for the set",
        f"worst margin {design.margin:.2f}, against {nominal} and {pid}",
        f"order {len(design.controller.A)}, settles in {design.settling_time:.3g}, noise gain "
        f"{design.noise_gain:.3g}; {seconds:.1f} s",
    )


def sets() -> Iterator[Line]:
    """The worst disk margin over each set."""
    for name, (build, ranges, asked) in SETS.items():
        yield _line(name, orb.PlantSet(build, **ranges), asked)
    if DATA.is_dir():
        yield _line("Puma", orb.PlantSet(puma()), {})


def _timed_design(plants: orb.PlantSet, asked: dict[str, Any], gradients: bool) -> tuple[float, float, float]:
    """(the seconds in all, those in SLSQP, the worst margin). Without `gradients`, SLSQP takes finite differences."""
    in_slsqp = 0.0

    def minimize(*arguments: Any, constraints: dict[str, Any], **options: Any) -> None:
        nonlocal in_slsqp
        start = time.perf_counter()
        try:
            used = constraints if gradients else {**constraints, "jac": None}
            scipy.optimize.minimize(*arguments, constraints=used, **options)
        finally:
            in_slsqp += time.perf_counter() - start

    with mock.patch.object(optimiser, "minimize", minimize):
        seconds, design = timed(lambda: orb.design_regulator(plants, **asked), seconds=0, least=1)
    return seconds, in_slsqp, design.margin


def finite_differences() -> Iterator[Line]:
    """The same tuner, objective and starts, with SLSQP's own finite differences in place of the gradients."""
    for name, (build, ranges, asked) in SETS.items():
        ours, theirs = (_timed_design(orb.PlantSet(build, **ranges), asked, gradients) for gradients in (True, False))
        yield Line(
            f"tuning for the {name}",
            "SLSQP with finite differences",
            f"{theirs[0] / ours[0]:.1f} times faster ({ours[0]:.1f} s against {theirs[0]:.0f} s), and "
            f"{theirs[1] / ours[1]:.1f} times without the checks",
            f"worst margin {ours[2]:.2f}, peer's {theirs[2]:.2f}",
            "10 times faster",
            theirs[0] >= 10 * ours[0],
        )
