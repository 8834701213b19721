"""The kernels' cache on disk, and a rank's share of the memory and of the cores."""

import math
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI

import numba
import pytest
from numba.core import caching
from numba.core.cpu import CPUTargetOptions

from dolfinx_acms._parallel import limits, machine
from dolfinx_acms._parallel.team import allowed_cores, team_of
from launch import ROOT, run
from meshes import WORLD

INNER = """
from numba import int64
from dolfinx_acms._kernels.jit import routine
@routine(int64, int64)
def inner(x):
    return x + {}
"""
OUTER = """
from dolfinx_acms._kernels.jit import kernel
from dolfinx_acms._kernels.inner import inner
@kernel
def outer(x):
    return 10 * inner(x)
"""
CALL = """
from dolfinx_acms._kernels.outer import outer
print(outer(1), sum(outer.stats.cache_misses.values()))
"""
# The index is smaller than this, and the compiled code larger.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))"


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """A folder with the package's cache, and a kernel that calls a routine in another file."""
    folder = tmp_path / "dolfinx_acms" / "_kernels"
    folder.mkdir(parents=True)
    (folder.parent / "__init__.py").touch()
    for name in "__init__.py", "jit.py", "disk_cache.py":
        shutil.copy(ROOT / "dolfinx_acms" / "_kernels" / name, folder)
    (folder / "inner.py").write_text(INNER.format(1))
    (folder / "outer.py").write_text(OUTER)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return folder


def call(kernels, preparation=""):
    """Return a kernel's result in a new process, and whether that had to compile it."""
    done = run(["-B", "-c", preparation + CALL], cwd=kernels.parents[1])
    assert done.returncode == 0, done.stderr
    return tuple(map(int, done.stdout.split()))


def test_numba_still_has_the_internals_that_the_kernels_rest_on():
    """Numba does not promise to keep these. `jit`, `disk_cache`, `lanes` and `tiles` use them."""
    dispatcher = numba.njit(lambda: None)
    used = {
        dispatcher: "_cache compile disable_compile overloads py_func targetctx",
        caching.FunctionCache: "_index_key cache_path save_overload",
        caching.FunctionCache(call): "_cache_file _impl",
        caching.IndexDataCacheFile("", "", ""): "_load_index _source_stamp load save",
        dispatcher.targetctx: "call_conv cast codegen make_array make_tuple",
        dispatcher.targetctx.call_conv: "call_function get_function_type",
        dispatcher.targetctx.codegen(): "magic_tuple",
        CPUTargetOptions: "_nrt no_cfunc_wrapper no_cpython_wrapper",
    }
    gone = [name for of, names in used.items() for name in names.split() if not hasattr(of, name)]
    assert not gone, f"Numba {numba.__version__} lacks {gone}: adapt dolfinx_acms/_kernels to it."


def test_one_of_several_processes_compiles(kernels):
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(call, [kernels] * 3))
    assert sorted(results) == [(20, False), (20, False), (20, True)]


def test_no_old_kernel_runs_after_an_upgrade_a_full_disk_or_damage(kernels):
    assert call(kernels) == (20, True)
    (kernels / "inner.py").write_text(INNER.format(2))
    assert call(kernels, FULL_DISK) == (30, True)
    assert call(kernels) == (30, True)  # the new index points to the old code
    indexes = list(kernels.parents[1].glob("cache/*/*.nbi"))
    assert len(indexes) == 2
    for index in indexes:
        index.write_bytes(index.read_bytes()[:40])
    assert call(kernels) == (30, True)


@pytest.mark.parametrize(
    ("membership", "kind", "root", "files"),
    [
        ("0::/", "cgroup2", "/", {"memory.max": 5000}),
        ("0::/job/step", "cgroup2", "/", {"job/memory.max": 5000, "job/step/memory.max": "max"}),
        ("0::/job/step", "cgroup2", "/", {"job/step/memory.max": 5000, "other/memory.max": 1}),
        (
            "5:cpu:/other\n4:memory:/slurm/job/task\n0::/",
            "cgroup",
            "/",
            {"slurm/job/memory.limit_in_bytes": 5000, "other/memory.limit_in_bytes": 1},
        ),
        ("4:memory:/docker/a1/b", "cgroup", "/docker/a1", {"b/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_memory_is_the_least_that_a_control_group_allows(
    tmp_path, membership, kind, root, files
):
    write_control_groups(tmp_path, membership, kind, root, files)
    assert machine._memory(tmp_path) == 5000


def write_control_groups(tmp_path, membership, kind, root, files):
    (tmp_path / "cgroup").write_text(membership + "\n")
    mounts = [
        "1 0 0:1 / / rw - ext4 /dev/a rw",
        f"2 1 0:2 {root} {tmp_path}/fs rw - {kind} none rw",
    ]
    (tmp_path / "mountinfo").write_text("\n".join(mounts))
    for name, limit in files.items():
        (tmp_path / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "fs" / name).write_text(f"{limit}\n")


def test_without_control_groups_the_memory_is_the_machines(tmp_path):
    total = re.search(r"MemTotal: *(\d+) kB", Path("/proc/meminfo").read_text())
    assert machine._memory(tmp_path) == pytest.approx(1024 * int(total[1]), rel=0.01)


@pytest.mark.ranks(3)
def test_ranks_share_the_memory_also_when_each_works_alone():
    half_a_share = machine._memory() / WORLD.size / 2 / 8
    for comm in WORLD, MPI.COMM_SELF:
        limits.require_memory(team_of(comm), 0.99 * half_a_share, "This", "less")
        with pytest.raises(ValueError, match="half of its share"):
            limits.require_memory(team_of(comm), 1.01 * half_a_share, "This", "less")


def test_ranks_started_by_slurm_are_spread_over_its_machines(monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_STEP_NUM_NODES": "4"})
    assert machine._ranks_on_machine(1, 1, 30) == 8


@pytest.mark.parametrize(
    ("membership", "kind", "files", "quota"),
    [
        ("0::/job", "cgroup2", {"cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 2.5),
        ("3:cpu,cpuacct:/", "cgroup", {"cpu.cfs_quota_us": 400, "cpu.cfs_period_us": 100}, 4),
        ("3:cpu,cpuacct:/", "cgroup", {"cpu.cfs_quota_us": -1, "cpu.cfs_period_us": 100}, math.inf),
    ],
)
def test_a_control_group_may_limit_the_cores(tmp_path, membership, kind, files, quota):
    write_control_groups(tmp_path, membership, kind, "/", files)
    assert machine._cpu_quota(tmp_path) == quota


@pytest.mark.ranks(2)
def test_threads_follow_the_environment_and_else_the_ranks_share_the_cores(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5,2")
    assert machine.thread_count(team_of(WORLD)) == 5
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(machine, "_cpu_quota", lambda: math.inf)
    cores = len(set().union(*WORLD.allgather(allowed_cores())))
    counts = [WORLD.allreduce(machine.thread_count(team_of(c))) for c in (WORLD, MPI.COMM_SELF)]
    assert max(counts) <= max(cores, WORLD.size)
    assert WORLD.size > 1 or counts == [cores, cores]
