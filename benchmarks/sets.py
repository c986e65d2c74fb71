"""One regulator for a set of plants, beside a regulator for the nominal plant, a PID and finite differences."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import scipy.optimize

import orblocks as orb
from benchmarks.plant_sets import DATA, SETS, puma
from benchmarks.timing import Line, quality, timed
from orblocks.design.tuning import optimiser

_RELEASE = "49ee222"
_TIME_THE_BOXES = """
import time, orblocks as orb
from benchmarks.plant_sets import SETS
for name, (build, ranges, asked) in SETS.items():
    start = time.process_time()
    design = orb.design_regulator(orb.PlantSet(build, **ranges), **asked)
    print(time.process_time() - start)
    orb.save(design, f"{name}.json")
"""


def _quality(design: orb.Design, plants: orb.PlantSet) -> str:
    """The worst of each metric over the plants that a comparison on the set runs."""
    rows = orb.compare({"design": design}, plants).rows
    if not all(row["stable"] for row in rows):
        return "unstable"
    return quality(
        min(row["margin"] for row in rows), *(max(row[key] for row in rows) for key in ("load_error", "peak_input"))
    )


def _peer(design: Callable[[], orb.Design], plants: orb.PlantSet) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _quality(design(), plants)
    except orb.DesignError:
        return "not found"


def _line(name: str, plants: orb.PlantSet, asked: dict[str, Any]) -> Line:
    seconds, design = timed(lambda: orb.design_regulator(plants, **asked), seconds=0, least=1)
    nominal = _peer(lambda: orb.design_regulator(plants.nominal, **asked), plants)
    pid = _peer(lambda: orb.design_pid(plants, **asked), plants)
    return Line(
        f"{name}: {plants.describe()}",
        "the same for the nominal plant; `design_pid` for the set",
        f"{_quality(design, plants)}; against {nominal}; and {pid}",
        f"order {len(design.controller.A)}, settles in {design.settling_time:.3g}, noise gain "
        f"{design.noise_gain:.3g}; {seconds:.1f} s",
    )


def sets() -> Iterator[Line]:
    """The worst disk margin, error after a load and peak input over each set."""
    for name, (build, ranges, asked) in SETS.items():
        yield _line(name, orb.PlantSet(build, **ranges), asked)
    if DATA.is_dir():
        yield _line("Puma", orb.PlantSet(puma()), {})


def against_the_release() -> Iterator[Line]:
    """The time that the boxes take, in CPU seconds of a fresh process, beside that of the released tuner."""
    root, seconds, qualities = Path(__file__).parents[1], [], []
    archive = subprocess.run(["git", "archive", _RELEASE, "orblocks", "benchmarks"], cwd=root, capture_output=True)
    if archive.returncode:
        yield Line("the boxes", "", f"skipped: git does not have the commit {_RELEASE}", "")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
        for tree in (root, folder):
            script = f"import sys; sys.path[0] = {str(tree)!r}{_TIME_THE_BOXES}"
            done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, check=True)
            seconds.append([float(line) for line in done.stdout.split()])
            designs: list[Any] = [orb.load_design(Path(folder, f"{name}.json")) for name in SETS]
            qualities.append([quality(each.margin, each.load_error, each.peak_input) for each in designs])
    for name, ours, theirs, own, other in zip(SETS, *seconds, *qualities, strict=True):
        speed = f"{theirs / ours:.1f} times faster ({ours:.1f} s against {theirs:.1f} s)"
        yield Line(f"tuning for the {name}", f"commit {_RELEASE}", speed, f"{own}; the peer's {other}")
    ratio = sum(seconds[1]) / sum(seconds[0])
    yield Line("all four boxes", f"commit {_RELEASE}", f"{ratio:.1f} times faster", "", "2 times faster", ratio >= 2)


def _timed_design(plants: orb.PlantSet, asked: dict[str, Any], gradients: bool) -> tuple[float, float, str]:
    """(the seconds in all, those in SLSQP, its `quality`). Without `gradients`, SLSQP takes finite differences."""
    in_slsqp = 0.0

    def minimize(*arguments: Any, constraints: dict[str, Any], **options: Any) -> Any:
        nonlocal in_slsqp
        start = time.perf_counter()
        try:
            used = constraints if gradients else {**constraints, "jac": None}
            return scipy.optimize.minimize(*arguments, constraints=used, **options)
        finally:
            in_slsqp += time.perf_counter() - start

    with mock.patch.object(optimiser, "minimize", minimize):
        seconds, design = timed(lambda: orb.design_regulator(plants, **asked), seconds=0, least=1)
    return seconds, in_slsqp, quality(design.margin, design.load_error, design.peak_input)


def finite_differences() -> Iterator[Line]:
    """The same tuner, objective and starts, with SLSQP's own finite differences in place of the gradients."""
    for name, (build, ranges, asked) in SETS.items():
        ours, theirs = (_timed_design(orb.PlantSet(build, **ranges), asked, gradients) for gradients in (True, False))
        yield Line(
            f"tuning for the {name}",
            "SLSQP with finite differences",
            f"{theirs[0] / ours[0]:.1f} times faster ({ours[0]:.1f} s against {theirs[0]:.0f} s), and "
            f"{theirs[1] / ours[1]:.1f} times without the checks",
            f"{ours[2]}; the peer's {theirs[2]}",
            "10 times faster",
            theirs[0] >= 10 * ours[0],
        )
