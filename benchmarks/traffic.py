"""What one rank sends, and what the coarse problem costs: the figures behind a guess at scaling.

    mpirun -n 2 python benchmarks/traffic.py 512 1024 2048

It counts the package's own messages, so it reaches into the package. PETSc's are not counted.
"""

import argparse
import pickle
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx_acms._algebra.ksp import Solver

import dolfinx_acms as acms
from dolfinx_acms._parallel.team import Team
from flows import make_flow
from summary import table

COMM = MPI.COMM_WORLD
LOADS = 10
tally: defaultdict[str, float] = defaultdict(float)


def watch(owner: type, name: str, key: str, size: Callable[..., float] | None = None) -> None:
    """Add to the tally the bytes that `size` gives for each call of a method, or else its time."""
    method = getattr(owner, name)

    def watched(self: Any, *arguments: Any) -> Any:
        tally[key] += size(*arguments) if size else -time.perf_counter()
        result = method(self, *arguments)
        tally[key] += 0 if size else time.perf_counter()
        return result

    setattr(owner, name, watched)


def to_others(items: list[Any]) -> int:
    return sum(len(pickle.dumps(item)) for rank, item in enumerate(items) if rank != COMM.rank)


def take() -> dict[str, float]:
    """Return the largest tallies of any rank, and start again."""
    keys = ("sent", "to all", "factor", "solve")
    largest = np.max(COMM.allgather([tally[key] for key in keys]), axis=0)
    tally.clear()
    return dict(zip(keys, largest, strict=True))


def measure(n: int) -> list[str]:
    flow = make_flow(f"channels-{n}", None)
    boxes = acms.box_subdomains(flow.space.mesh, (n // 32, n // 32))
    take()
    space = acms.ACMSSpace(flow.a, boxes, bcs=flow.bcs, progress=False)
    problem = acms.LinearProblem(flow.a, flow.L, space=space)
    problem.solve()
    build = take()
    for _ in range(LOADS):
        problem.solve()
    load = {key: value / LOADS for key, value in take().items()}
    return [
        f"{(n + 1) ** 2:,}",
        f"{space.dim:,}",
        f"{sum(space.timings.values()):.2f}",
        f"{build['factor']:.3f}",
        f"{load['solve'] * 1e3:.1f}",
        f"{build['sent'] * 1e-6:.1f} + {build['to all'] * 1e-6:.1f}",
        f"{load['sent'] * 1e-6:.2f} + {load['to all'] * 1e-6:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="+", help="cells a side")
    sizes = parser.parse_args().sizes
    watch(Team, "exchange", "sent", lambda x, n, *_: x.itemsize * (n.sum() - n[COMM.rank]))
    watch(Team, "scatter", "sent", to_others)
    watch(Team, "gather", "to all", lambda item: len(pickle.dumps(item)))
    watch(Team, "_reduce", "to all", lambda values, _: np.asarray(values).nbytes)
    watch(Solver, "__init__", "factor")
    watch(Solver, "solve", "solve")
    measure(96)  # compiles
    rows = [measure(n) for n in sizes]
    header = ["Dofs", "dim", "Build, s", "Coarse factor, s", "Coarse solve, ms"]
    if COMM.rank == 0:
        print(table([*header, "Sent in the build, MB", "Sent per load, MB"], rows))


if __name__ == "__main__":
    main()
