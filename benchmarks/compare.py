"""Time the multiscale solver beside its peers, on the same problems in one run.

python benchmarks/compare.py --spe10 spe_perm.dat
"""

import argparse
import json
import tempfile
from dataclasses import asdict
from pathlib import Path

from runs import Run, available_peers, median
from summary import plot_totals, solver_table
from targets import ratio_table, scaling_table

OURS = "--size 32"
SCALING = [Run("acms", f"channels-{n}", 1, "--size 64") for n in (640, 2048)]


def plan(problem: str, peers: list[str]) -> list[Run]:
    """Return the runs on one problem. MUMPS is first, and gives the reference solution."""
    parallel = [peer for peer in peers if peer.startswith(("mumps", "boomeramg"))]
    if problem == "spe10-3d":
        runs = [Run(peer, problem, 2) for peer in parallel if peer != "mumps-amf"]
        return [*runs, Run("acms", problem, 2, "--size 8 --layers 0 --rtol 1e-6")]
    return [
        *(Run(peer, problem) for peer in peers),
        *(Run(peer, problem, 2) for peer in parallel),
        Run("acms", problem, 1, f"{OURS} --step"),
        Run("acms", problem, 2, OURS),
        Run("acms", problem, 1, f"{OURS} --layers 2"),
        Run("acms", problem, 1, "--size 0"),
    ]


def first_run_cost(scratch: Path) -> str:
    """Time a tiny problem with empty caches of kernels and forms, and then with full ones."""
    caches = {"NUMBA_CACHE_DIR": str(scratch / "kernels"), "XDG_CACHE_HOME": str(scratch / "forms")}
    run = Run("acms", "channels-96", 1, OURS)
    cold, warm = (run.measure(scratch, None, **caches)["warm_up"] for _ in range(2))
    return f"Compiling kernels and forms on first use: {cold:.0f} s. With caches: {warm:.1f} s.\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spe10", type=Path, help="spe_perm.dat, or an .npz with kx and kz")
    parser.add_argument("--three-d", action="store_true", help="the whole SPE10 model instead")
    parser.add_argument("--repeats", type=int, default=1, help="rounds, of which the median counts")
    parser.add_argument("--without", nargs="+", default=[], metavar="PEER", help="such as pyamg")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    if options.three_d and not options.spe10:
        parser.error("--three-d needs --spe10")
    flat = ["channels-1024"] + ["spe10-layer"] * bool(options.spe10)
    peers = [peer for peer in available_peers() if peer not in options.without]
    if not any(peer.startswith("mumps") for peer in peers):
        parser.error("MUMPS is needed, for the reference solutions")
    plans = {
        problem: plan(problem, peers) for problem in (["spe10-3d"] if options.three_d else flat)
    }
    runs = [run for group in plans.values() for run in group] + SCALING * (not options.three_d)

    with tempfile.TemporaryDirectory() as folder:
        rounds = [
            {run: run.measure(Path(folder), options.spe10) for run in runs}
            for _ in range(options.repeats)
        ]
        ending = "" if options.three_d else first_run_cost(Path(folder))
    usual = {run: median([figures[run] for figures in rounds]) for run in runs}
    results = {problem: {run: usual[run] for run in group} for problem, group in plans.items()}

    sections = []
    for problem, measured in results.items():
        ours = next(figures for run, figures in measured.items() if run.solver == "acms")
        stages = ", ".join(f"{name} {seconds:.2f}" for name, seconds in ours["stages"].items())
        sections += [f"## {problem}: {ours['dofs']:,} dofs, dim {ours['dim']:,}\n"]
        sections += [solver_table(measured), f"Stages of the build, in seconds: {stages}.\n"]
        sections += [f"Iterations of the first solve: {ours['iterations']}.\n"] * options.three_d
    options.output.mkdir(parents=True, exist_ok=True)
    if not options.three_d:
        by_problem = {
            problem: [{run: figures[run] for run in group} for figures in rounds]
            for problem, group in plans.items()
        }
        small, large = ([figures[run] for figures in rounds] for run in SCALING)
        sections += ["## Ratios\n", ratio_table(by_problem), scaling_table(small, large), ending]
        shown = {
            problem: {
                run: figures
                for run, figures in measured.items()
                if run.ranks == 1 and (run.solver != "acms" or "--step" in run.options)
            }
            for problem, measured in results.items()
        }
        plot_totals(shown, options.output / "loads.png")
    raw = [[asdict(run) | figures for run, figures in each.items()] for each in rounds]
    (options.output / "benchmark.json").write_text(json.dumps(raw, indent=1))
    (options.output / "benchmark.md").write_text("\n".join(sections))
    print("\n" + "\n".join(sections))
    if not options.spe10:
        print("SPE10 was left out: pass --spe10 with the path of its permeability.")


if __name__ == "__main__":
    main()
