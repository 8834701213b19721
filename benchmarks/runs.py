"""Start measurements, each in a process of its own and with one thread per rank."""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Figures = dict[str, Any]

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
_PROBE = """
import importlib.util
from mpi4py import MPI
from petsc4py import PETSc
has, found = PETSc.Sys.hasExternalPackage, importlib.util.find_spec
print("mumps-amf", "mumps-metis" if has("metis") else "mumps-scotch" * has("ptscotch"))
print("boomeramg" * has("hypre"))
print("cholmod" * bool(has("suitesparse") or found("cvxopt")), "pyamg" * bool(found("pyamg")))
"""


def available_peers() -> list[str]:
    """Return the peers that this installation has. MPI starts in a child, and not here."""
    return subprocess.check_output([sys.executable, "-c", _PROBE], text=True).split()


@dataclass(frozen=True)
class Run:
    """A solver on a problem; see `measure.py`."""

    solver: str
    problem: str
    ranks: int = 1
    options: str = ""

    def measure(self, scratch: Path, spe10: Path | None, **environment: str) -> Figures:
        """Run it once."""
        script = str(Path(__file__).with_name("measure.py"))
        command = [sys.executable, script, self.solver, self.problem, str(scratch)]
        command += self.options.split() + (["--spe10", str(spe10)] if spe10 else [])
        if self.ranks > 1:
            command = ["mpirun", "-n", str(self.ranks), *command]
        print(f"  {self.solver} {self.options} on {self.problem}, {self.ranks} rank(s)", flush=True)
        output = subprocess.check_output(command, env=os.environ | _ONE_THREAD | environment)
        figures = json.loads(output.splitlines()[-1])
        return figures | {"total": figures["build"] + figures["first"]}


def median(repeats: list[Any]) -> Any:
    """Return the median of each figure. The fastest of several would favour short runs."""
    last = repeats[-1]
    if isinstance(last, dict):
        return {key: median([r[key] for r in repeats if key in r]) for key in last}
    if isinstance(last, list):
        return [median(list(same)) for same in zip(*repeats, strict=True)]
    return statistics.median(repeats) if isinstance(last, float) else last
