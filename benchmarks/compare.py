"""An `ACMSSpace` beside MUMPS and PARDISO in two dimensions, by workload.

    python benchmarks/compare.py --spe10 spe_perm.dat

With --three-d or --first-use it prints those rows of multigrid.py.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import multigrid
import time_direct
import time_space
from cases import CASES
from processes import Figures
from reporting import Results, command_line, digits, existing, positive, table
from workloads import PROBLEMS, WORKLOADS

PEERS = {"MUMPS": ["mumps-amf"], "PARDISO": ["pardiso-metis", "pardiso-mindeg"]}


def measure(
    results: Results, options: argparse.Namespace, problem: str, ranks: int, solver: str
) -> Figures:
    """Return the figures of a solver: those that are taken now, and those that were kept."""
    name = PROBLEMS[problem]
    recipe = CASES[name]
    size = recipe.tiny if options.quick else recipe.size
    job = {"name": name, "size": size, "spe10": options.spe10, "only": options.only}
    package = solver.partition("-")[0]
    can_run = package != "pardiso" or (ranks == 1 and find_spec("pypardiso") is not None)
    is_asked = problem in options.problems and ranks in options.ranks and bool(options.only)
    return results.of(
        f"{problem}-{ranks}-{solver}",
        time_space.workloads if solver == "acms" else time_direct.workloads,
        job if solver == "acms" else job | {"peer": solver},
        {"size": recipe.tiny},
        wanted=is_asked and can_run and not {solver, package} & set(options.without),
        ranks=ranks,
    )


def rows(ours: Figures, peers: dict[str, list[Figures]], shown: list[str]) -> Iterator[list[str]]:
    """Yield a row for each workload. A peer counts with its best ordering for that workload."""
    for name in filter(ours.__contains__, shown):
        error = ours.get(f"{name} error")
        accuracy = "" if error is None else f"{error:.1e}"
        accuracy += " **missed**" * (not (error or 0.0) <= WORKLOADS[name].accuracy)
        figures = ([run[name] for run in runs if name in run] for runs in peers.values())
        ratios = [digits(ours[name] / min(each), 2) if each else "" for each in figures]
        yield [WORKLOADS[name].title, accuracy, digits(ours[name]), *ratios]


def read_options() -> argparse.Namespace:
    parser = command_line(__doc__, has_rows=True)
    add = parser.add_argument
    usual = [name for name in WORKLOADS if name != "block"]  # that one is multigrid.py's
    add("--spe10", type=existing, metavar="FILE", help="spe_perm.dat, or an .npz with kx and kz")
    add("--problems", nargs="+", choices=[*PROBLEMS, "spe10-3d"], help="default: all with data")
    add("--ranks", type=positive, nargs="+", help="default: 1 and 2")
    add("--only", nargs="*", choices=WORKLOADS, default=usual, help="default: all but block")
    add("--without", nargs="+", default=[], metavar="PEER", help="such as pardiso-mindeg")
    add("--three-d", action="store_true", help="the problems in three dimensions instead")
    add("--first-use", action="store_true", help="also time the compiling of the kernels")
    options = parser.parse_args()
    if lacking := [
        name for name in options.problems or [] if "spe10" in name and not options.spe10
    ]:
        parser.error(f"{lacking[0]} needs --spe10")
    if options.problems is None:
        usual = multigrid.SOLID if options.three_d else list(PROBLEMS)
        options.problems = [name for name in usual if options.spe10 or "spe10" not in name]
    return options


def main() -> None:
    options = read_options()
    others = [name for name in options.problems if name in multigrid.SOLID]
    if others := others + ["compile"] * options.first_use:
        ranks = options.ranks and options.ranks[0]
        settings = {"only": others, "ranks": ranks, "size": None, "baseline": None}
        multigrid.report(argparse.Namespace(**vars(options) | settings))

    if set(options.problems).isdisjoint(PROBLEMS):
        return
    options.ranks = options.ranks or [1, 2]
    results = Results("benchmark", options)
    parts = []
    for problem in PROBLEMS:
        for ranks in options.ranks:
            run = partial(measure, results, options, problem, ranks)
            ours = run("acms")
            peers = {title: list(map(run, solvers)) for title, solvers in PEERS.items()}
            if ours:
                title = f"{CASES[PROBLEMS[problem]].title}: {ours['dofs']:,} dofs"
                title += f", `dim` {ours['dim']:,}" + f", {ranks} ranks" * (ranks > 1)
                header = [title, "Our error", "Ours", *(f"Over {peer}" for peer in peers)]
                shown = list(WORKLOADS) if options.keep else options.only
                parts.append(table(header, rows(ours, peers, shown)))
    results.finish(*parts)


if __name__ == "__main__":
    main()
