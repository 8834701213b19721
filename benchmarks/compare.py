"""Time the multiscale solver beside its peers, on the same problems in one run.

python benchmarks/compare.py --spe10 spe_perm.dat
"""

import argparse
import tempfile
from pathlib import Path

from runs import Figures, Run, available_peers, fastest
from summary import plot_totals, solver_table, table

OURS = "--size 32"
SCALING = [Run("acms", f"channels-{n}", 1, OURS) for n in (640, 2048)]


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


def ratios(results: dict[Run, Figures]) -> list[tuple[str, str, float]]:
    """Return each ratio with its target. MUMPS counts with the better ordering for each figure."""
    one, two, wide, _ = (figures for run, figures in results.items() if run.solver == "acms")

    def further(figures: Figures) -> float:
        return float(figures["loads"][0]["time"])

    def mumps(ranks: int) -> list[Figures]:
        return [f for run, f in results.items() if "mumps" in run.solver and run.ranks == ranks]

    total = {ranks: min(f["total"] for f in mumps(ranks)) for ranks in (1, 2)}
    back_solve = {ranks: min(map(further, mumps(ranks))) for ranks in (1, 2)}
    rows = [
        ("Build and first solve, over MUMPS's", "at most 1", one["total"] / total[1]),
        ("The same on 2 ranks", "at most 0.6", two["total"] / total[2]),
        ("A MUMPS back-solve, over a further load", "at least 3", back_solve[1] / further(one)),
        ("The same on 2 ranks", "at least 5", back_solve[2] / further(two)),
        (
            "A MUMPS back-solve, over a reduced time step",
            "at least 25",
            back_solve[1] / one["step"],
        ),
        ("The build on 1 rank, over that on 2", "at least 1.7", one["build"] / two["build"]),
        ("The build with 2 layers, over that with 1", "at most 2", wide["build"] / one["build"]),
        (
            "Peak memory, over MUMPS's",
            "at most 1.25",
            one["memory"] / min(f["memory"] for f in mumps(1)),
        ),
        (
            "Peak memory per rank on 2, over that on 1",
            "at most 0.65",
            two["memory"] / one["memory"],
        ),
    ]
    for run, figures in results.items():
        if run.solver == "boomeramg" and run.ranks == 1:
            ratio = one["build"] / figures["total"]
            rows.append(("The build, over BoomerAMG's set-up and solve to 0.01", "aim: 1", ratio))
    return rows


def scaling_table(small: Figures, large: Figures) -> str:
    """Compare the cost per dof of two sizes."""
    rows = [
        [
            f"{f['dofs']:,}",
            f"{f['total'] / f['dofs'] * 1e6:.2f}",
            f"{f['loads'][0]['time'] / f['dofs'] * 1e9:.0f}",
            f"{f['memory'] / f['dofs'] * 1e6:.2f}",
        ]
        for f in (small, large)
    ]
    growth = [f"{float(b) / float(a):.2f}" for a, b in zip(rows[0][1:], rows[1][1:], strict=True)]
    header = ["Dofs", "Build and first solve, µs per dof", "Further load, ns per dof", "kB per dof"]
    return table(header, [*rows, ["Ratio (target: at most 1.3)", *growth]])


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
    parser.add_argument("--repeats", type=int, default=1, help="of which the fastest counts")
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
    best = {run: fastest([figures[run] for figures in rounds]) for run in runs}
    results = {problem: {run: best[run] for run in group} for problem, group in plans.items()}

    sections = []
    for problem, measured in results.items():
        ours = next(figures for run, figures in measured.items() if run.solver == "acms")
        stages = ", ".join(f"{name} {seconds:.2f}" for name, seconds in ours["stages"].items())
        sections += [f"## {problem}: {ours['dofs']:,} dofs, dim {ours['dim']:,}\n"]
        sections += [solver_table(measured), f"Stages of the build, in seconds: {stages}.\n"]
        sections += [f"Iterations of the first solve: {ours['iterations']}.\n"] * options.three_d
    options.output.mkdir(parents=True, exist_ok=True)
    if not options.three_d:
        columns = [ratios(measured) for measured in results.values()]
        rows = [[*row[0][:2], *(f"{r[2]:.2f}" for r in row)] for row in zip(*columns, strict=True)]
        sections += ["## Ratios\n", table(["Ratio", "Target", *results], rows)]
        sections += [scaling_table(*(best[run] for run in SCALING)), ending]
        shown = {
            problem: {
                run: figures
                for run, figures in measured.items()
                if run.ranks == 1 and (run.solver != "acms" or "--step" in run.options)
            }
            for problem, measured in results.items()
        }
        plot_totals(shown, options.output / "loads.png")
    (options.output / "benchmark.md").write_text("\n".join(sections))
    print("\n" + "\n".join(sections))
    if not options.spe10:
        print("SPE10 was left out: pass --spe10 with the path of its permeability.")


if __name__ == "__main__":
    main()
