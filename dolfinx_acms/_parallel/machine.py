"""How much of this machine's memory, and how many of its cores, a rank may count on."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_acms._parallel.team import Team, allowed_cores

# Where the launchers of Open MPI, MPICH and Intel MPI, MVAPICH, and Cray count a machine's ranks.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
)
_MEMORY_FILES = {"cgroup": ["memory.limit_in_bytes"], "cgroup2": ["memory.max"]}
_CPU_FILES = {"cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"], "cgroup2": ["cpu.max"]}


@functools.cache
def memory_share(team: Team) -> float:
    """Return the bytes that each rank on this machine has, if all have as many. Not collective."""
    return _memory() / _ranks_on_machine(team.size, team.ranks_on_node, MPI.COMM_WORLD.size)


def thread_count(team: Team) -> int:
    """Return `OMP_NUM_THREADS`, or else this rank's share of the cores. Not collective."""
    with suppress(KeyError, ValueError):
        return max(int(os.environ["OMP_NUM_THREADS"].partition(",")[0]), 1)
    ranks = _ranks_on_machine(team.size, team.ranks_on_node, MPI.COMM_WORLD.size)
    # Ranks outside the team cannot be asked, and may be bound to the same cores.
    cores = team.cores if ranks == team.ranks_on_node else len(allowed_cores()) / ranks
    return max(int(min(cores, _cpu_quota() / ranks) + 1e-6), 1)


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
    for text in _settings(process, "memory", _MEMORY_FILES):
        with suppress(ValueError):  # "max"
            limits.append(int(text))
    return min(limits)


@functools.cache
def _cpu_quota(process: Path = Path("/proc/self")) -> float:
    """Return the cores whose time a container or a batch system allows, or inf."""
    quotas = [math.inf]
    for text in _settings(process, "cpu", _CPU_FILES):
        with suppress(ValueError):  # "max"
            quota, period = map(int, text.split())
            quotas.append(quota / period if quota > 0 else math.inf)
    return min(quotas)


def _settings(process: Path, controller: str, names: dict[str, list[str]]) -> Iterator[str]:
    """Yield for each control group that has them the contents of some files, joined."""
    with suppress(OSError, ValueError):  # not Linux
        for kind, folder in _control_groups(process, controller):
            with suppress(OSError):
                yield " ".join((folder / name).read_text() for name in names[kind])


def _control_groups(process: Path, controller: str) -> Iterator[tuple[str, Path]]:
    """Yield the kind and the folder of this process's control groups, and of all above them."""
    groups = {}
    for line in (process / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = Path(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = Path(group)
    for line in (process / "mountinfo").read_text().splitlines():
        mount, _, filesystem = line.partition(" - ")
        kind = filesystem.partition(" ")[0]
        if kind in groups:
            root, folder = mount.split()[3:5]  # a container mounts its own group alone
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            for level in (inside, *inside.parents):
                yield kind, folder / level
