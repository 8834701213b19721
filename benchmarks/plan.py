"""Which processes a benchmark starts, and what each of them measures."""

import argparse
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

FLAT = ["channels-1024", "spe10-layer"]
SOLID = ["spe10-3d", "spe10-block", "norne"]
SCALING = ["channels-640", "channels-2048"]

_OWN = ["own", "own-further", "own-memory"]
_IN_2D = ["first", "memory", "own", "smooth", "point", "tight", "block", "block-tight"]
_IN_2D += ["responses", "step"]


class Run(NamedTuple):
    """One process of `measure.py`: the modes of one solver, on one problem."""

    solvers: list[str]
    problem: str
    ranks: int
    workloads: list[str]
    reference_rtol: float | None = None

    def __str__(self) -> str:
        return f"{', '.join(self.solvers)} on {self.problem}, {self.ranks} rank(s)"

    def arguments(self, scratch: str) -> list[object]:
        """Return its command line, but for the data files."""
        reference = ["--reference-rtol", self.reference_rtol] if self.reference_rtol else []
        solvers = ",".join(self.solvers)
        return [solvers, self.problem, scratch, "--only", *self.workloads, *reference]


def plan(options: argparse.Namespace, peers: list[str]) -> list[Run]:
    """Return the runs of one round. The one that has the references at hand goes first."""
    runs: list[Run] = []
    for problem in options.problems:
        if problem == "spe10-3d":
            for ranks in options.ranks or [2]:
                runs += _whole_model(ranks, peers, options.mumps_reference)
        else:
            for ranks in options.ranks or [1, 2]:
                runs += _against_mumps(problem, ranks, peers)
    if "channels-1024" in options.problems and 1 in (options.ranks or [1]):
        # MUMPS on the larger one would take as long as all else on a problem.
        rtol = None if options.mumps_reference else 1e-5
        runs += [Run(["acms"], problem, 1, ["scaling"], rtol) for problem in SCALING]
    chosen = [
        run._replace(workloads=[name for name in run.workloads if name in options.only])
        for run in runs
        if "acms" not in options.without or run.solvers != ["acms"]
    ]
    return [run for run in chosen if run.workloads and _has_work(run)]


def _has_work(run: Run) -> bool:
    """Tell whether the solver takes part in any of the run's workloads."""
    skipped = {"update-all"} if run.solvers[0].startswith("pardiso") else set()
    if not run.solvers[0].startswith(("acms", "mumps", "pardiso")):
        skipped = {"responses", "update", "update-all"}
    return bool(set(run.workloads) - skipped)


def _by_package(peers: list[str]) -> Iterator[list[str]]:
    return (list(modes) for _, modes in groupby(peers, lambda peer: peer.split("-")[0]))


def _against_mumps(problem: str, ranks: int, peers: list[str]) -> list[Run]:
    workloads = _IN_2D
    if problem == "spe10-layer" and ranks == 1:
        workloads = [*_IN_2D, "update", "update-all"]
    if ranks > 1 or problem in SOLID:
        peers = [peer for peer in peers if peer.startswith("mumps")]
    if problem in SOLID:
        workloads = _OWN
    if problem == "spe10-block":  # in a cube, only nested dissection can be the best
        peers = [peer for peer in peers if peer != "mumps-amf"] or peers
    return [Run(modes, problem, ranks, workloads) for modes in (*_by_package(peers), ["acms"])]


def _whole_model(ranks: int, peers: list[str], with_mumps: bool) -> list[Run]:
    rtol = None if with_mumps else 1e-10
    both = [*_OWN, "first", "memory"]
    dissecting = [peer for peer in peers if peer in ("mumps-metis", "mumps-scotch")]
    runs = [Run(dissecting, "spe10-3d", ranks, both)] if with_mumps and dissecting else []
    runs.append(Run(["acms"], "spe10-3d", ranks, _OWN, rtol))
    if "boomeramg" in peers:
        runs.append(Run(["boomeramg"], "spe10-3d", ranks, both, rtol))
    return [*runs, Run(["acms"], "spe10-3d", ranks, ["first", "memory"], rtol)]
