"""Time this package beside its peers, by workload, each at a stated and verified accuracy.

    python benchmarks/compare.py --spe10 spe_perm.dat
    python benchmarks/compare.py --spe10 spe_perm.dat --three-d --norne PERM.prop ACTNUM.prop

It writes benchmark.md, benchmark.json and loads.png, and brings them up to date as it goes.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from plan import FLAT, SOLID, Run, plan
from runs import available_peers, run
from summary import details, headline, plot_totals
from workloads import WORKLOADS, Record


def command_line() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--spe10", type=Path, help="spe_perm.dat, or an .npz with kx and kz")
    add("--norne", type=Path, nargs=2, metavar=("PERM", "ACTNUM"), help="Norne's Eclipse files")
    add("--three-d", action="store_true", help="the problems in three dimensions instead")
    add("--problems", nargs="+", choices=FLAT + SOLID, help="default: all that have their data")
    add("--ranks", type=int, nargs="+", help="default: 1 and 2; for spe10-3d, 2")
    add("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS), help="these workloads")
    add("--without", nargs="+", default=[], metavar="PEER", help="such as pyamg or mumps-metis")
    add("--repeats", type=int, default=1, help="rounds, of which the median counts")
    add("--mumps-reference", action="store_true", help="also on the largest problems: minutes more")
    add("--first-use", action="store_true", help="also time the compilation, with empty caches")
    add("--keep", action="store_true", help="keep the figures in --output that are not taken anew")
    add("--quick", action="store_true", help="tiny problems, to try the benchmark itself")
    add("--output", type=Path, default=Path("results"))
    options = parser.parse_args()

    for path in filter(None, [options.spe10, *(options.norne or [])]):
        if not path.is_file():
            parser.error(f"there is no file {path}")
    if min(options.repeats, *(options.ranks or [1])) < 1:
        parser.error("--repeats and --ranks must be at least 1")
    lacking = {name: "--spe10" for name in FLAT + SOLID if "spe10" in name and not options.spe10}
    lacking |= {} if options.norne else {"norne": "--norne"}
    for name in set(options.problems or []) & set(lacking):
        parser.error(f"{name} needs {lacking[name]}")
    if not options.problems:
        usual = SOLID if options.three_d else FLAT
        options.problems = [name for name in usual if name not in lacking]
        if not options.problems:
            parser.error("--three-d needs --spe10 or --norne")
        for name in filter(lacking.__contains__, usual):
            print(f"{name} is left out: it needs {lacking[name]}.")
    return options


def measure(job: Run, options: argparse.Namespace, scratch: str) -> Iterator[list[Record]]:
    """Yield the records of each solver of a run, as they come."""
    arguments = job.arguments(scratch) + ["--quick"] * options.quick
    arguments += ["--spe10", options.spe10] if options.spe10 else []
    arguments += ["--norne", *options.norne] if options.norne else []
    for line in run("measure.py", arguments, job.ranks):
        yield [Record(**fields) for fields in line["records"]]


def first_use(scratch: str) -> str:
    """Time a tiny problem with empty caches of kernels and forms, and then with full ones."""
    caches = {"NUMBA_CACHE_DIR": f"{scratch}/kernels", "XDG_CACHE_HOME": f"{scratch}/forms"}
    arguments = ["acms", "channels-96", scratch]
    [cold], [warm] = (list(run("measure.py", arguments, 1, **caches)) for _ in range(2))
    return (
        f"Compiling kernels and forms on first use: {cold['warm_up']:.0f} s. "
        f"With caches: {warm['warm_up']:.1f} s."
    )


class Results:
    """The records so far, and the files that hold them."""

    def __init__(self, folder: Path, keep: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._json = folder / "benchmark.json"
        stored = json.loads(self._json.read_text()) if keep and self._json.exists() else []
        self._earlier = [Record(**fields) for fields in stored]
        self._new: list[Record] = []
        self.remarks: list[str] = []

    @property
    def records(self) -> list[Record]:
        replaced = {record.key for record in self._new}
        return [record for record in self._earlier if record.key not in replaced] + self._new

    def add(self, records: list[Record]) -> None:
        self._new += records
        self._json.write_text(json.dumps([asdict(record) for record in self.records], indent=1))
        (self._folder / "benchmark.md").write_text(f"{self}\n{details(self.records)}")

    def __str__(self) -> str:
        return "\n".join([headline(self.records), *(f"{remark}\n" for remark in self.remarks)])


def main() -> None:
    options = command_line()
    peers = [
        peer
        for peer in available_peers()
        if peer not in options.without and peer.split("-")[0] not in options.without
    ]
    jobs = plan(options, peers)
    if not jobs:
        sys.exit("Nothing to measure: these problems and ranks have none of these workloads.")
    results = Results(options.output, options.keep)
    results.remarks += ["These are tiny problems: the times mean nothing."] * options.quick
    has_failed = False
    with tempfile.TemporaryDirectory() as scratch:
        for job in jobs * options.repeats:
            start = time.perf_counter()
            try:
                for records in measure(job, options, scratch):
                    results.add(records)
            except subprocess.CalledProcessError as error:
                has_failed = True
                results.remarks.append(f"**Failed**, with status {error.returncode}: {job}.")
            print(f"{time.perf_counter() - start:5.0f} s  {job}", flush=True)
        if options.first_use:
            results.remarks.append(first_use(scratch))
    results.add([])
    plot_totals(results.records, options.output / "loads.png")
    print(f"\n{results}\nEvery solver's figures are in {options.output / 'benchmark.md'}.")
    sys.exit(has_failed)


if __name__ == "__main__":
    main()
