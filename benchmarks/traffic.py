"""Iterations, and the bytes that the busiest rank holds and sends, on the ranks that it is given.

    mpirun -n 2 python benchmarks/traffic.py 512 1024 2048

`weak_scaling.py` runs it on several numbers of ranks.
"""

import argparse
import gc
import json
import tracemalloc
from typing import Any

from mpi4py import MPI

import numpy as np

import counters
import dolfinx_acms as acms
from channelled import channels, rods
from flows import Flow, on_box
from weak_scaling import CONTRASTS, RTOL, SETTINGS, Counts, tables

COMM = MPI.COMM_WORLD


def tiled(dimension: int, side: int, tiles: list[int]) -> Flow:
    """Return the flow through copies of one field, so that more of them are no harder locally."""
    tile = channels((side, side)) if dimension == 2 else rods(side)
    return on_box(tiles, [side * count for count in tiles], [np.tile(tile, tiles[::-1])])


def build(flow: Flow, **options: Any) -> acms.LinearProblem:
    """Return a problem in a space whose subdomains have a fixed size."""
    setting = SETTINGS[len(flow.cells)]
    shape = np.maximum(flow.cells // setting.subdomain_side, 1).tolist()
    boxes = acms.box_subdomains(flow.mesh, shape)
    space = acms.ACMSSpace(flow.a, boxes, bcs=flow.bcs, progress=False, **setting.options)
    return acms.LinearProblem(flow.a, flow.L, space=space, rtol=RTOL, **options)


def busiest(prefix: str) -> Counts:
    """Return the largest traffic of any rank since the last call."""
    names = ("sent", "shared", "collectives")
    counts = {f"{prefix} {name}": COMM.allreduce(counters.tally[name], MPI.MAX) for name in names}
    counters.tally.clear()
    return counts


def count_factored(flow: Flow) -> Counts:
    """Count the build with its first solve, and a further solve, with a factored coarse matrix."""
    gc.collect()
    counters.tally.clear()
    tracemalloc.start()
    problem = build(flow, petsc_options={"pc_type": "cholesky"})
    problem.solve()
    gc.collect()
    coarse = counters.factored_bytes()
    held = counters.array_bytes() + coarse
    tracemalloc.stop()
    counts = busiest("build")
    problem.solve()
    counts |= busiest("solve")
    counts |= {"held": COMM.allreduce(held, MPI.MAX), "coarse": COMM.allreduce(coarse, MPI.MAX)}
    return counts | {"dim": problem.space.dim, "iterations": problem.iterations}


def count_multilevel(flow: Flow) -> Counts:
    """Count the outer and inner iterations of the multilevel solver, at each contrast."""
    k = flow.fields[0].x.array
    is_channel = k > 1
    counts: Counts = {}
    for contrast in CONTRASTS:
        k[is_channel] = contrast
        problem = build(flow, petsc_options={"pc_type": "mg"})
        counters.tally.clear()
        problem.solve()
        counts[f"outer {contrast:g}"] = problem.iterations
        counts[f"inner {contrast:g}"] = counters.tally["inner iterations"]
        counts[f"solves {contrast:g}"] = counters.tally["inner solves"]
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="+", help="cells a side of a tile")
    parser.add_argument("--dimension", type=int, choices=(2, 3), default=2)
    parser.add_argument("--tile-per-rank", action="store_true", help="and not one tile in all")
    parser.add_argument("--multilevel", action="store_true", help="count that solver's too")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the tables")
    options = parser.parse_args()
    dimension = options.dimension
    tiles = list(MPI.Compute_dims(COMM.size if options.tile_per_rank else 1, dimension))

    counters.start_counting()
    # Kernels and modules that load on first use must not count as held.
    build(tiled(dimension, 3 * SETTINGS[dimension].subdomain_side, [1] * dimension)).solve()
    rows = []
    for side in options.sizes:
        flow = tiled(dimension, side, tiles)
        counts: Counts = {"dimension": dimension, "ranks": COMM.size, "dofs": flow.dofs}
        counts |= count_factored(flow)
        rows.append(counts | count_multilevel(flow) if options.multilevel else counts)
    if COMM.rank == 0:
        print("\n".join(map(json.dumps, rows)) if options.json else tables(rows))


if __name__ == "__main__":
    main()
