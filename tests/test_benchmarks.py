"""The benchmarks run, on tiny problems, and their tables tell the truth about accuracy."""

import json

import numpy as np
import pytest
from scipy.ndimage import label

import compare
import pores
from launch import ROOT, run
from reporting import digits

pytestmark = pytest.mark.scripts


def figures_of(script, folder, *arguments):
    """Return what a script prints, and the figures of each run."""
    done = run([ROOT / "benchmarks" / script, "--quick", "--output", folder, *arguments])
    assert done.returncode == 0, done.stderr
    return done.stdout, {path.stem: json.loads(path.read_text()) for path in folder.glob("*/*")}


def test_the_comparison_verifies_each_workload_against_mumps(tmp_path):
    only = ["first", "point", "block-tight", "responses", "update"]
    flags = ["--ranks", 1, "--without", "pardiso", "--only", *only]
    text, figures = figures_of("compare.py", tmp_path, *flags)
    ours = figures["channels-1024-1-acms"]
    assert 1e-6 < ours["point error"] <= 1e-2
    assert 0 < ours["block-tight error"] <= 1e-8
    assert text.count("\n| ") == 1 + len(only)
    assert "missed" not in text


def test_multigrid_confirms_our_reference_and_stops_at_the_true_error(tmp_path):
    flags = ["--only", "composite-2d", "--without", "mumps"]
    text, figures = figures_of("multigrid.py", tmp_path, *flags)
    assert 0 < figures["composite-2d-acms"]["error"] < 2e-6
    assert 1e-7 < figures["composite-2d-gamg"]["error"] <= 1e-6
    assert "| GAMG |" in text


def test_a_miss_is_marked_and_a_peer_counts_with_its_best_ordering():
    peers = {"MUMPS": [{"first": 4.0}, {"first": 2.0}], "PARDISO": [{}]}
    (row,) = compare.rows({"first": 1.0, "first error": 2e-2}, peers, ["first", "point"])
    assert row[1:] == ["2.0e-02 **missed**", "1.00", "0.50", ""]


@pytest.mark.parametrize(("value", "text"), [(0.09996, "0.100"), (1234.5, "1234"), (2.5, "2.50")])
def test_a_figure_has_three_digits_and_no_exponent(value, text):
    assert digits(value) == text


def test_the_scan_has_over_a_thousand_closed_pores_and_its_twin_has_none():
    (values, count), (filled, _) = pores.scan(64, False), pores.scan(64, True)
    assert label(values, pores.TOUCHING)[1] == 1 + count > 1001
    assert label(filled)[1] == 1
    assert np.all(filled <= values)
