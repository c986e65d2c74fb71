"""Run the benchmarks, or those named, and print a Markdown table."""

import argparse
import os
import platform
from importlib.metadata import version

from benchmarks import (
    ablation,
    adaptive,
    allocation,
    delays,
    design,
    diagrams,
    identification,
    large_moves,
    pid,
    random_loops,
    regulator,
    sets,
    simulation,
    studies,
)

BENCHMARKS = {
    function.__name__: function
    for function in (
        simulation.point_mass_run,
        simulation.hybrid_run,
        simulation.clipped_run,
        simulation.clocked_run,
        simulation.sampled_and_clipped_run,
        simulation.nonlinear_run,
        delays.delayed_runs,
        design.regulator_equations,
        design.riccati,
        design.robust_regulator,
        design.allocation,
        allocation.online_allocation,
        regulator.compleib,
        regulator.hot_plate,
        sets.sets,
        sets.finite_differences,
        sets.against_the_release,
        pid.pid,
        large_moves.large_moves,
        random_loops.random_loops,
        ablation.ablation,
        diagrams.cascade,
        diagrams.long_diagram,
        identification.closed_loop_logs,
        identification.measured_drive,
        identification.long_log,
        adaptive.suspension,
        adaptive.adaptive_run,
        studies.case,
        studies.sweep,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)}")
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "bdsim", "control", "pathsim"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, {packages}\n")
    print("| Work | Peer | Measured | Accuracy | Goal |\n|---|---|---|---|---|")
    for name in names:
        for line in BENCHMARKS[name]():
            verdict = "" if line.met is None else ": met" if line.met else ": **missed**"
            print(
                f"| {line.work} | {line.peer} | {line.measured} | {line.accuracy} | {line.goal}{verdict} |", flush=True
            )


if __name__ == "__main__":
    main()
