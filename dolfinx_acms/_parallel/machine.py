"""How much of this machine's memory a rank may count on."""

import functools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_acms._parallel.team import Team

# Where the launchers of Open MPI, MPICH and Intel MPI, MVAPICH, and Cray count a machine's ranks.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}


@functools.cache
def memory_share(team: Team) -> float:
    """Return the bytes that each rank on this machine has, if all have as many. Not collective."""
    return _memory() / _ranks_on_machine(team.size, team.ranks_on_node, MPI.COMM_WORLD.size)


def _ranks_on_machine(team_size: int, team_here: int, world_size: int) -> int:
    """Count the ranks outside the team too. They cannot be asked: they may never call."""
    if team_size >= world_size:
        return team_here
    for name in _LOCAL_SIZES:
        with suppress(KeyError, ValueError):
            return max(team_here, min(int(os.environ[name]), world_size))
    with suppress(KeyError, ValueError, ZeroDivisionError):
        return max(team_here, -(-world_size // int(os.environ["SLURM_STEP_NUM_NODES"])))
    return max(team_here, min(world_size, os.cpu_count() or 1))


@functools.cache
def _memory(process: Path = Path("/proc/self")) -> int:
    """Return the bytes of the machine, or fewer if a container or a batch system allows fewer."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError, ValueError):  # not Linux
        for file in _limit_files(process):
            with suppress(OSError, ValueError):  # none at this level, or "max"
                limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(process: Path) -> Iterator[Path]:
    """Yield where the limits of this process's control groups are, and of all those above them."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = Path(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = Path(group)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind = filesystem.partition(" ")[0]
        if kind in groups:
            root, folder = mount.split()[3:5]  # a container mounts its own group alone
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            for level in (inside, *inside.parents):
                yield folder / level / _LIMIT_FILES[kind]
