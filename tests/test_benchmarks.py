"""The benchmark runs, on a tiny problem, and its table tells the truth about accuracy."""

import json

from launch import ROOT, run
from summary import headline
from workloads import Record


def test_the_comparison_verifies_each_workload_against_mumps(tmp_path):
    workloads = {"first", "own", "point", "block-tight", "responses"}
    others = ["mumps-metis", "mumps-scotch", "pardiso", "cholmod", "pyamg", "boomeramg"]
    arguments = ["--quick", "--ranks", 1, "--only", *workloads, "--without", *others]
    done = run([ROOT / "benchmarks" / "compare.py", *arguments, "--output", tmp_path])
    assert done.returncode == 0, done.stderr
    records = json.loads((tmp_path / "benchmark.json").read_text())
    errors = {each["workload"]: each["error"] for each in records if each["solver"] == "acms"}
    assert set(errors) == workloads
    assert 1e-6 < errors["point"] <= 1e-2
    assert 0 < errors["own"] <= 1e-6
    assert 0 < errors["block-tight"] <= 1e-8
    assert done.stdout.count("| MUMPS, AMF |") == len(workloads)


def test_a_miss_is_marked_and_an_inaccurate_peer_is_passed_over():
    figures = [("acms", 1.0, 2e-2), ("pyamg", 0.5, 3e-2), ("cholmod", 2.0, 0), ("mumps-amf", 4, 0)]
    records = [Record("layer", 9, 1, name, "first", *rest) for name, *rest in figures]
    row = headline(records).splitlines()[2]
    assert row.endswith("| 2.0e-02 **missed** | 1 s | CHOLMOD | 2 s | 0.0e+00 | 0.5 | 0.25 |")


def test_the_kernels_agree_with_the_library_calls_that_they_are_timed_against():
    done = run([ROOT / "benchmarks" / "kernels.py", "--cells", 48])
    assert done.returncode == 0, done.stderr
    assert "| `multifrontal` | SuperLU and its solves |" in done.stdout
