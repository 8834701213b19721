"""The demos that solve many times, each copied alone into an empty folder and run small."""

import re
import shutil

import dolfinx
import numpy as np
import pytest
from matplotlib.image import imread

from launch import ROOT, run

pytestmark = pytest.mark.scripts


def columns_of(name, folder, *arguments, ranks=2):
    """Run a demo, check that it draws without a warning, and return the columns of its table."""
    copy = shutil.copy(ROOT / "demos" / f"{name}.py", folder)
    result = run([copy, *arguments], ranks, cwd=folder)
    assert result.returncode == 0, result.stderr
    assert not re.search("(User|Runtime)Warning:", result.stderr)
    assert "100%" in result.stderr
    assert imread(folder / "results" / f"{name}.png")[..., :3].std() > 0.1
    rows = re.findall(r"^(?: +[-+]?\d[-+.e\d]*){5,}$", result.stdout, re.MULTILINE)
    return np.array([row.split() for row in rows], float).T


def test_responses_give_the_fine_rates_of_wells_that_interfere(tmp_path):
    x, y, total, refined, _, fine = columns_of("wells", tmp_path, "--cells", 64, "--sites", 4)
    assert len(set(zip(x, y, strict=True))) == 5
    assert total == pytest.approx(fine, rel=1e-3)
    assert refined == pytest.approx(fine, rel=1e-5)
    gains = np.diff(fine, prepend=0)
    assert (gains > 0).all()
    assert (np.diff(gains) < 0).all()


@pytest.mark.parametrize(
    ("flags", "sign", "ranks"), [([], -1, 2), (["--fracture"], 1, 1)], ids=["wall", "fracture"]
)
def test_an_updated_space_gives_the_fine_flow_past_a_feature(tmp_path, flags, sign, ranks):
    table = columns_of("barrier", tmp_path, "--cells", 64, "--sites", 3, *flags, ranks=ranks)
    _, _, redone, flow, fine, change = table
    assert len(set(fine)) == 5
    assert flow == pytest.approx(fine, rel=1e-3)
    assert (sign * change > 0).all()
    assert (np.diff(sign * fine) < 0).all()
    assert redone.min() > 0


def test_the_heat_sink_gets_cooler_with_the_same_copper(tmp_path):
    table = columns_of("heat_sink", tmp_path, "--cells", 48, "--steps", 12)
    step, copper, iterations, temperature, fine = table
    assert step.tolist() == [1, 10, 12]
    assert copper == pytest.approx(30, abs=0.01)
    assert temperature == pytest.approx(fine, rel=1e-5)
    assert fine[2] < fine[1] < fine[0] / 4
    assert iterations.max() <= 25


@pytest.mark.skipif(
    dolfinx.__version__.startswith("0.9."), reason="DOLFINx 0.9 has another NonlinearProblem."
)
def test_preconditioned_newton_steps_give_the_flow_of_direct_ones(tmp_path):
    drop, steps, iterations, flow, fine = columns_of("nonlinear", tmp_path, "--cells", 64)
    assert flow == pytest.approx(fine, rel=1e-6)
    assert (iterations <= 15 * steps).all()
    conductance = fine / drop
    assert (np.diff(conductance) < 0).all()
    assert conductance[-1] < 0.8 * conductance[0]
