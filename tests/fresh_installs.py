"""The package installs into empty environments outside the checkout, and runs there.

These tests download DOLFINx, so plain `make test` leaves them out. They install the last commit:

    make test ARGS=tests/fresh_installs.py
"""

import json
import os
import subprocess
import sys
import venv
import zipfile

import numpy as np
import pytest

from grid_files import SPE9_SEALED
from launch import ROOT, shared_data
from pages import README, python_blocks

URL = "git+" + ROOT.as_uri().replace("://", "://localhost")  # older pips ask for a host


class Environment:
    """A new virtual environment, whose commands see neither the checkout nor another DOLFINx."""

    def __init__(self, folder):
        self.folder = folder
        venv.create(folder, symlinks=True)

    def run(self, program, *arguments, status=0):
        variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        variables["PATH"] = f"{self.folder / 'bin'}{os.pathsep}{os.defpath}"
        done = subprocess.run(
            [program, *arguments],
            cwd=self.folder,
            env=variables,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def install(self, requirement):
        pip = ["-m", "pip", "--python", self.folder / "bin" / "python"]
        self.run(sys.executable, *pip, "install", "--no-compile", requirement)

    def run_the_readme_example(self, *launcher):
        (self.folder / "example.py").write_text(python_blocks(README)[0])
        assert self.run(*launcher, "python", "-W", "error::UserWarning", "example.py").stdout
        place = self.run("python", "-c", "import dolfinx_acms as acms; print(acms.__file__)")
        assert place.stdout.startswith(str(self.folder))


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--no-deps", URL], cwd=folder, check=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_holds_the_package_and_its_type_marker_alone(wheel):
    with zipfile.ZipFile(wheel) as archive:
        files = {name for name in archive.namelist() if ".dist-info/" not in name}
    command = ["git", "ls-tree", "-r", "--name-only", "HEAD", "dolfinx_acms"]
    assert files == set(subprocess.check_output(command, cwd=ROOT, text=True).split())
    assert "dolfinx_acms/py.typed" in files


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """An environment with the wheel and its solver extra, and what it said without that extra."""
    environment = Environment(tmp_path_factory.mktemp("environment"))
    environment.install(wheel)
    refusal = environment.run("python", "-c", "import dolfinx_acms", status=1).stderr
    usage = environment.run("dolfinx-acms", "--help").stdout
    environment.install(f"{wheel}[solver]")
    return environment, refusal, usage


def test_the_wheel_brings_dolfinx_only_with_the_solver_extra(installed):
    environment, refusal, usage = installed
    assert "[solver]" in refusal
    assert usage.startswith("usage: dolfinx-acms")
    environment.run_the_readme_example()


def test_the_command_of_the_wheel_gives_the_tensor_of_spe9(installed):
    environment, *_ = installed
    deck = shared_data("grids/spe9_PERMVALUES.DATA")
    flags = ["--shape", "24", "25", "15", "--spacing", "300", "300", "20", "--json"]
    result = json.loads(environment.run("dolfinx-acms", deck, *flags).stdout)
    assert np.array(result["tensor"]) == pytest.approx(np.diag(SPE9_SEALED), rel=1e-4)


def test_a_git_url_installs_and_runs_on_two_ranks(tmp_path):
    environment = Environment(tmp_path)
    environment.install(f"dolfinx_acms[solver] @ {URL}")
    environment.run_the_readme_example("mpirun", "-n", "2")
