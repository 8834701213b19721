"""`@pytest.mark.ranks(2, 3)` runs a test under mpirun on those numbers of ranks, and on one.

Starting MPI is slow, so one `mpirun pytest` serves all selected tests of a number of ranks. Each
rank writes down its outcome of each test, and this process reports them test by test. After a
hang or a crash, the test in progress fails and a new mpirun takes the rest.

To debug, run `mpirun -n 2 python -m pytest -k NAME`: it selects the tests marked for 2 ranks.
"""

import faulthandler
import json
import os
import re
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit
from threadpoolctl import threadpool_limits

from launch import run

WORLD = MPI.COMM_WORLD
TIME_LIMIT = 240  # seconds for one test on several ranks, with all that it has to compile
GRACE = 10  # seconds that a failed rank waits for the others to finish the test
STARTS_MPIRUN = re.compile(r"test_(demos|loop_demos|paper)\.py|[\[-]ranks[2-9]")

# A process that needs a form which another is compiling waits, by default for 10 seconds only.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (200, "Seconds to wait for another compiler.")


def pytest_addoption(parser):
    parser.addoption("--outcomes", type=Path, help="folder for each rank's outcomes (internal)")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    if folder := config.getoption("outcomes"):
        # Ranks that shared pytest's own temporary root would race to clear old runs from it.
        config.option.basetemp = folder / f"tmp{WORLD.rank}"
        config.pluginmanager.register(Recorder(folder))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """With `-n`, workers take whole files. Then one of them takes all that starts mpirun.

    That must come last: ranks that share their cores with another worker are far slower.
    """
    from xdist.scheduler import LoadFileScheduling

    class Scheduling(LoadFileScheduling):
        def _split_scope(self, nodeid):
            return "mpirun" if STARTS_MPIRUN.search(nodeid) else super()._split_scope(nodeid)

    config.option.loadscopereorder = False
    return Scheduling(config, log)


@pytest.fixture(autouse=True)
def ranks():
    """The number of ranks. Marked tests are parametrized over it."""
    return WORLD.size


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """Threads only slow down the small dense references, above all beside other ranks."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def tmp_path(tmp_path):
    """A temporary folder, the same on all ranks."""
    return WORLD.bcast(tmp_path)


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("ranks"):
        metafunc.parametrize("ranks", sorted({1, *marker.args}), ids="ranks{}".format)


def _ranks_of(item):
    return item.callspec.params.get("ranks", 1) if hasattr(item, "callspec") else 1


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    here = [item for item in items if _ranks_of(item) == WORLD.size]
    if WORLD.size == 1:  # the parallel runs come last, to find the forms compiled
        here.sort(key=lambda item: bool(STARTS_MPIRUN.search(item.nodeid)))
        for count in sorted({_ranks_of(item) for item in items} - {1}):
            tests = [item for item in items if _ranks_of(item) == count]
            batch = Batch(count, [test.nodeid for test in tests])
            here += [ParallelTest.from_parent(t.parent, name=t.name, batch=batch) for t in tests]
    items[:] = here


class ParallelTest(pytest.Item):
    """Stands for a test that runs under mpirun."""

    def __init__(self, *, batch, **arguments):
        super().__init__(**arguments)
        self.batch = batch

    def runtest(self):
        outcomes = self.batch.outcomes_of(self.nodeid, self.config.rootpath)
        if failures := [text for kind, text in outcomes if kind == "failed"]:
            pytest.fail("\n\n".join(failures), pytrace=False)
        if reasons := [text for kind, text in outcomes if kind == "skipped"]:
            pytest.skip(reasons[0])

    def reportinfo(self):
        return self.path, 0, self.name


class Batch:
    """The tests of one number of ranks."""

    def __init__(self, count, tests):
        self.count = count
        self.tests = tests
        self.outcomes = {}

    def outcomes_of(self, test, root):
        """Return a (kind, text) pair for each rank."""
        if test not in self.outcomes:
            others = [other for other in self.tests if other != test and other not in self.outcomes]
            self._launch([test, *others], root)
        return self.outcomes[test]

    def _launch(self, tests, root):
        with tempfile.TemporaryDirectory() as folder:
            options = [
                "-pno:cacheprovider",
                "-pno:faulthandler",
                "--tb=short",
                "-m",
                "scripts or not scripts",  # the tests are named, whatever their marks
                f"--outcomes={folder}",
            ]
            done = run(
                ["-m", "pytest", *options, *tests], self.count, TIME_LIMIT * len(tests), root
            )
            records = [_read_records(Path(folder, str(rank))) for rank in range(self.count)]
        output = f"mpirun ended with {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-8000:]}"
        started = list(dict.fromkeys(test for record in records for test in record))
        for test in dict.fromkeys([tests[0], *started]):
            self.outcomes[test] = [record[test] for record in records if record.get(test)]
            if len(self.outcomes[test]) < self.count:
                self.outcomes[test].append(("failed", f"A rank hung or crashed. {output}"))
        kinds = {kind for test in started for kind, _ in self.outcomes[test]}
        if done.returncode and started and "failed" not in kinds:
            self.outcomes[started[-1]].append(("failed", f"The ranks did not exit well. {output}"))


def _read_records(path):
    """Return a rank's outcome for each test that it started: None if it did not finish."""
    return dict(map(json.loads, path.read_text().splitlines())) if path.exists() else {}


class Recorder:
    """On each rank under mpirun: writes down the outcomes, and ends a run that hangs."""

    def __init__(self, folder):
        self.path = folder / str(WORLD.rank)
        self.comm = WORLD.Dup()
        self.stderr = os.dup(2)  # pytest is about to capture it
        faulthandler.enable(self.stderr)
        self.outcome = None
        self._watch(TIME_LIMIT)

    def _watch(self, seconds):
        faulthandler.dump_traceback_later(seconds, exit=True, file=self.stderr)

    def _write(self, test, outcome):
        with self.path.open("a") as file:
            print(json.dumps([test, outcome]), file=file)

    def pytest_runtest_logstart(self, nodeid):
        self._write(nodeid, None)
        self.outcome = ("passed", "")
        self._watch(TIME_LIMIT)

    def pytest_runtest_logreport(self, report):
        if report.failed:
            self.outcome = ("failed", f"On rank {WORLD.rank}:\n{report.longreprtext}")
            self._write(report.nodeid, self.outcome)
            self._watch(GRACE)
        elif report.skipped and self.outcome[0] == "passed":
            reason = getattr(report, "wasxfail", None)
            self.outcome = ("skipped", report.longrepr[2] if reason is None else reason)

    def pytest_runtest_logfinish(self, nodeid):
        self._write(nodeid, self.outcome)
        everyone = self.comm.Ibarrier()
        while not everyone.Test():
            time.sleep(0.001)
        if self.comm.allreduce(self.outcome[0] == "failed", MPI.LOR):
            # A failure may have left messages in flight, which would spoil the next test.
            os._exit(1)
        self._watch(TIME_LIMIT)
