"""`LinearProblem` without a space, beside multigrid and MUMPS, each to a true error of 1e-6.

    python benchmarks/multigrid.py --spe10 spe_perm.dat
    python benchmarks/multigrid.py --only grains-hex solid --size 24 --baseline ../older

BoomerAMG needs a PETSc with hypre, such as conda-forge's. Without it, GAMG takes its place.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import time_direct
import time_drop_in
import time_petsc
import time_space
from cases import CASES
from processes import Figures, in_own_process
from reporting import Results, checkout, command_line, digits, existing, positive, quotient, table
from time_petsc import ACCURACY, TITLES
from workloads import PROBLEMS, WORKLOADS

SCALAR = time_petsc.scalar_multigrid()
PEERS = {
    "spe10-layer": [SCALAR, "mumps"],
    "composite-2d": ["gamg", "mumps"],
    "grains-hex": [SCALAR],
    "grains-tet": [SCALAR, "mumps"],
    "grains-p2": [SCALAR],
    "composite": ["gamg"],
    "foam": ["gamg"],
    "solid": ["gamg"],
    "spe10-3d": [SCALAR],
}
SOLID = list(PEERS)[2:]
ROWS = [*PEERS, "threads", "block", "compile"]
MEASURES = {"first": "First solve, s", "further": "A further load, s", "memory": "Memory, GB"}


class Study:
    """The runs, and the rows that they give."""

    def __init__(self, options: argparse.Namespace, references: str) -> None:
        self.options = options
        self.results = Results("multigrid", options)
        self._references = references

    def _run(self, name: str, solver: str, row: str | None = None) -> Figures:
        """Run a peer, "acms", "1-threads", "2-threads" or "baseline"."""
        options, recipe = self.options, CASES[name]
        size = recipe.tiny if options.quick else options.size or recipe.size
        arguments = {"name": name, "size": size, "spe10": options.spe10}
        if solver == "acms" or solver in TITLES:
            arguments["folder"] = self._references
        if solver in TITLES:
            arguments["peer"] = solver
        return self.results.of(
            f"{name}-{solver}",
            time_petsc.two_loads if solver in TITLES else time_drop_in.two_loads,
            arguments,
            {"size": recipe.tiny},
            wanted=(row or name) in options.only and solver not in options.without,
            ranks=options.ranks or (2 if name == "spe10-3d" else 1),
            threads=2 if solver == "2-threads" else 1,
            checkout=options.baseline if solver == "baseline" else None,
        )

    def beside_peers(self) -> Iterator[list[str]]:
        """Yield a row for each problem and peer."""
        for name, peers in PEERS.items():
            if not (ours := self._run(name, "acms")):
                continue
            for peer in peers + ["baseline"] * bool(self.options.baseline):
                if theirs := self._run(name, peer):
                    yield _row(name, peer, ours, theirs)

    def others(self) -> Iterator[list[str]]:
        """Yield the rows that have one figure."""
        one, two = (self._run("composite", f"{n}-threads", "threads") for n in (1, 2))
        if one and two:
            title = f"{CASES['composite'].title}: first solve"
            yield [title, "2 threads / 1 thread", f"**{digits(two['first'] / one['first'], 2)}**"]
        for name in PROBLEMS.values():
            space, mumps = self._block(name)
            if space and mumps:
                title = f"{CASES[name].title}: {WORKLOADS['block'].title}"
                solvers = f"An `ACMSSpace`, with an error of {space['block error']:.1e} / MUMPS"
                yield [title, solvers, quotient(space["block"], mumps["block"])]
        ours = self._compile_time("acms", None)
        theirs = self.options.baseline and self._compile_time("baseline", self.options.baseline)
        title = "Compiling the kernels, once after installing, s"
        if ours and theirs:
            yield [title, "Ours / baseline", quotient(ours["first"], theirs["first"])]
        elif ours:
            yield [title, "Ours", f"{ours['first']:.0f}"]

    def _block(self, name: str) -> tuple[Figures, Figures]:
        """Time many loads at once, in a space and with MUMPS."""
        options, recipe = self.options, CASES[name]
        size = recipe.tiny if options.quick else recipe.size
        job = {"name": name, "size": size, "spe10": options.spe10, "only": ["block"]}
        wanted = "block" in options.only and bool(options.spe10 or not recipe.needs_spe10)
        run = partial(self.results.of, warm_up={"size": recipe.tiny}, wanted=wanted)
        space = run(f"block-{name}-acms", time_space.workloads, job)
        return space, run(f"block-{name}-mumps", time_direct.workloads, job | {"peer": "mumps-amf"})

    def _compile_time(self, solver: str, folder: Path | None) -> Figures:
        """Time a tiny problem whose forms are compiled, with an empty cache of kernels."""
        arguments = {"name": "channels", "size": CASES["channels"].tiny}
        wanted = "compile" in self.options.only
        if wanted:
            in_own_process(time_drop_in.two_loads, arguments, checkout=folder)
        return self.results.of(
            f"compile-{solver}",
            time_drop_in.two_loads,
            arguments,
            wanted=wanted,
            checkout=folder,
            has_kernels=False,
        )


def _row(name: str, peer: str, ours: Figures, theirs: Figures) -> list[str]:
    title = CASES[name].title + f", {ours['ranks']} ranks" * (ours["ranks"] > 1)
    cells = [quotient(ours[measure], theirs[measure]) for measure in MEASURES]
    is_accurate = theirs.get("error", 0.0) <= ACCURACY
    peer = TITLES.get(peer, peer) + ("" if is_accurate else f", only to {theirs['error']:.1e}")
    return [title, f"{ours['dofs']:,}", f"{ours['error']:.1e}", peer, *cells]


def report(options: argparse.Namespace) -> None:
    """Take the figures, and print the tables."""
    with tempfile.TemporaryDirectory() as references:
        study = Study(options, references)
        header = ["Problem", "Dofs", "Our error", "Peer", *MEASURES.values()]
        first = table(header, study.beside_peers())
        study.results.finish(first, table(["Measure", "Of", "Figure"], study.others()))


def main() -> None:
    parser = command_line(__doc__, has_rows=True)
    add = parser.add_argument
    add("--spe10", type=existing, metavar="FILE", help="spe_perm.dat, or an .npz with kx and kz")
    add("--only", nargs="*", choices=ROWS, help="run these rows; default: all that have their data")
    add("--without", nargs="+", default=[], metavar="PEER", help=", ".join(TITLES))
    add("--size", type=positive, help="cells along a side, in place of each problem's own")
    add("--ranks", type=positive, help="default: 1; for spe10-3d, 2")
    add("--baseline", type=checkout, metavar="DIR", help="another checkout, as one more peer")
    options = parser.parse_args()
    lacking = [name for name in PEERS if CASES[name].needs_spe10 and not options.spe10]
    if options.only is None:
        options.only = [name for name in ROWS if name not in lacking]
    if set(options.only) & set(lacking):
        parser.error(f"{' and '.join(lacking)} need --spe10")
    report(options)


if __name__ == "__main__":
    main()
