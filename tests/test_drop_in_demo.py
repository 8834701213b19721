"""The demo that `make demo` runs."""

import subprocess

import numpy as np
import pytest

from launch import ROOT
from test_demos import launch, output_of, value

pytestmark = pytest.mark.scripts


def test_both_classes_give_one_pressure_in_a_layer_with_inactive_cells(tmp_path):
    values = 10 ** np.random.default_rng(0).uniform(-3, 3, (2, 30, 20))
    values[1, 10:14, 5:9] = 0.0
    np.save(tmp_path / "rock.npy", values)
    text = output_of("drop_in", tmp_path, "rock.npy", "--layer", 2, "--dofs", 2400)
    assert value(text, "Unknowns") == 61 * 41 - 7 * 7
    assert 0 < value(text, "Largest difference of the last pressures") < 1e-4


def test_a_file_of_several_layers_needs_a_choice(tmp_path):
    np.save(tmp_path / "rock.npy", np.ones((2, 3, 4)))
    result = launch("drop_in", tmp_path, "rock.npy", ranks=1)
    assert result.returncode == 1
    assert "choose a layer with --layer, from 1 to 2" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "demo"),
    [
        ("", "drop_in"),
        ("spe_perm.dat --layer 68", "drop_in"),
        ("--dofs 1000", "drop_in"),
        ("--rtol 1e-8", "darcy"),
        ("--permeability spe_perm.dat --layer 68", "darcy"),
    ],
)
def test_make_gives_the_flags_of_darcy_to_darcy(arguments, demo):
    command = ["make", "--dry-run", "demo", "RANKS=3", f"ARGS={arguments}"]
    printed = subprocess.check_output(command, cwd=ROOT, text=True)
    assert f"-n 3 python demos/{demo}.py {arguments}" in printed
