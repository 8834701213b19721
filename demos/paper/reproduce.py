"""Recompute the tables and figures of the Spectral ACMS paper, and test two of its claims.

    python demos/paper/reproduce.py
    mpirun -n 2 python demos/paper/reproduce.py table_1 figures_1_2

docs/paper.md reads the results, and says where they differ from the paper's.
"""

import argparse
import time
import warnings
from pathlib import Path

from mpi4py import MPI

from claims import contrast, error_bound
from figures import edge_modes, figures_1_2
from report import Report
from tables import table_1, table_2, table_3, table_4

EXPERIMENTS = {
    run.__name__: run
    for run in (table_1, table_2, table_3, table_4, figures_1_2, edge_modes, contrast, error_bound)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; default: all")
    parser.add_argument("--output", type=Path, default="results", help="folder for CSV and PNG")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment is called {unknown[0]}; choose from {', '.join(EXPERIMENTS)}")
    try:
        arguments.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot write to {arguments.output}: {error.strerror}")

    # Table 2 and the error bound start from targets that are too large for any bubble, on purpose.
    warnings.filterwarnings("ignore", 'bubbles="spectral" adds no function')
    start = time.perf_counter()
    for name in arguments.names or EXPERIMENTS:
        EXPERIMENTS[name](Report(arguments.output, name))
    if MPI.COMM_WORLD.rank == 0:
        print(f"Wrote the results to {arguments.output} in {time.perf_counter() - start:.0f} s.")


if __name__ == "__main__":
    main()
