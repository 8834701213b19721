"""Time one solver on one problem, in a process of its own, and print the figures as JSON.

A tiny problem goes first, so that forms and kernels are compiled before the clock starts.
"""

import argparse
import json
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx_acms as acms
from flows import Files, Flow, make_flow
from time_ours import time_ours
from time_peers import time_peer
from timing import timed
from trial import Trial
from workloads import WORKLOADS

COMM = MPI.COMM_WORLD


def make_space(flow: Flow, options: argparse.Namespace, **arguments: Any) -> acms.ACMSSpace:
    """Return the default space, but for the options on the command line."""
    if any(options.size):
        shape = np.maximum(np.rint(flow.cells / options.size), 2).astype(int)
        arguments["subdomains"] = acms.box_subdomains(flow.mesh, shape.tolist())
    if options.layers is not None:
        arguments["layers"] = options.layers
    return acms.ACMSSpace(flow.a, bcs=flow.bcs, progress=False, **arguments)


def measure(
    options: argparse.Namespace, solver: str, flow: Flow, folder: Path
) -> list[dict[str, Any]]:
    """Return the records of one solver."""
    workloads = {*options.only, *["step"] * options.step}
    trial = Trial(options.problem, flow, solver, workloads, folder, options.reference_rtol)
    if solver == "acms":
        time_ours(trial, lambda **arguments: make_space(flow, options, **arguments), options.rtol)
    else:
        time_peer(trial)
    return [asdict(record) for record in trial.records]


def warm_up(options: argparse.Namespace, files: Files) -> None:
    """Run the same code on a tiny problem."""
    flow = make_flow(options.problem, files, tiny=True)
    with tempfile.TemporaryDirectory() as folder:
        measure(options, options.solver[0], flow, Path(COMM.bcast(folder)))
        COMM.Barrier()


def command_line() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("solver", type=lambda names: names.split(","), help="acms, or peers: mumps-amf,mumps-metis")
    add("problem", help="channels-N, spe10-layer, spe10-block, spe10-3d or norne")
    add("scratch", type=Path, help="a folder for the reference solutions")
    add("--spe10", type=Path)
    add("--norne", type=Path, nargs=2, metavar=("PERM", "ACTNUM"))
    add("--only", nargs="+", choices=WORKLOADS, default=["first", "memory", "smooth", "tight"])
    add("--size", type=int, nargs="+", default=[0], help="cells a side of a subdomain, or 0")
    add("--layers", type=int)
    add("--rtol", type=float, help="of our first solve")
    add("--step", action="store_true", help="time a reduced time step too")
    add("--reference-rtol", type=float, help="take the references from our iteration, not MUMPS")
    add("--quick", action="store_true", help="a tiny problem, and no warming up")
    return parser.parse_args()


def main() -> None:
    options = command_line()
    files = Files(options.spe10, options.norne)
    seconds = 0.0 if options.quick else timed(lambda: warm_up(options, files))[0]
    flow = make_flow(options.problem, files, options.quick)
    folder = options.scratch / options.problem
    folder.mkdir(parents=True, exist_ok=True)
    for solver in options.solver:
        records = measure(options, solver, flow, folder)
        if COMM.rank == 0:
            print(json.dumps({"warm_up": seconds, "records": records}), flush=True)


if __name__ == "__main__":
    main()
