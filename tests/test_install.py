"""What an import and a make target do with the DOLFINx and the Python that they find.

The installations that download packages are in `fresh_installs.py`.
"""

import platform
import re
import runpy
import subprocess
import sys
import tomllib

import dolfinx
import numpy as np
import pytest

import dolfinx_acms
import environment
from launch import ROOT, run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def import_error_after(preparation):
    done = run(["-c", f"import sys; {preparation}; import dolfinx_acms"])
    assert done.returncode == 1
    return re.findall(r"^ImportError: .*", done.stderr, re.MULTILINE)[-1]


@pytest.mark.parametrize("missing", ["mpi4py", "dolfinx", "slepc4py"])
def test_a_missing_library_is_named_with_the_ways_to_get_it(missing):
    message = import_error_after(f"sys.modules['{missing}'] = None")
    assert f"Cannot import {missing}" in message
    assert "conda-forge" in message
    assert "[solver]" in message


def test_an_old_release_of_dolfinx_is_refused():
    fake = "sys.modules['dolfinx'] = type(sys)('dolfinx'); import dolfinx as d"
    message = import_error_after(f"{fake}; d.__version__ = '0.8.0'")
    assert "DOLFINx 0.8.0 is not supported" in message
    assert "0.9 or later" in message


@pytest.mark.parametrize(
    ("version", "count"),
    [
        ("0.9.0", 0),
        ("0.11.0.post0", 0),
        ("0.10.0", 0),
        ("0.11.0.dev0", 1),
        ("0.12.0.dev0", 1),
        ("0.110.0", 1),
        ("1.0.0", 1),
    ],
)
def test_an_untested_release_of_dolfinx_gets_one_warning(version, count, monkeypatch, recwarn):
    monkeypatch.setattr(dolfinx, "__version__", version)
    runpy.run_path(ROOT / "dolfinx_acms" / "_requirements.py")
    assert len(recwarn) == count
    assert all(f"untested with DOLFINx {version}" in str(found.message) for found in recwarn)


@pytest.mark.parametrize(("action", "heard", "stopped"), [("default", 1, 0), ("error", 0, 2)])
def test_the_warning_of_a_release_is_heard_once_and_stops_all_ranks_or_none(action, heard, stopped):
    code = f"""
from mpi4py import MPI
import dolfinx, logging, warnings
logging.captureWarnings(False)  # only FFCx 0.9 turns it on
dolfinx.__version__ = "0.99.0"
warnings.filterwarnings("{action}", category=UserWarning)
try:
    import dolfinx_acms
except UserWarning:
    print("stopped")
"""
    done = run(["-c", code], ranks=2)
    assert done.stderr.count("untested with DOLFINx 0.99.0") == heard
    assert done.stdout.count("stopped") == stopped


@pytest.mark.parametrize(
    ("log", "stream"), [("", "stderr"), ("logging.basicConfig(stream=sys.stdout)", "stdout")]
)
def test_warnings_that_logging_has_captured_are_heard_once(log, stream):
    """FFCx 0.9 captures them on import, and sets up no log."""
    code = f"""
import logging, sys
from dolfinx_acms._base.errors import warn
logging.captureWarnings(True)
{log}
warn("first")
warn("second")
"""
    done = run(["-c", code])
    for message in ("UserWarning: first", "UserWarning: second"):
        assert message in getattr(done, stream)
        assert (done.stdout + done.stderr).count(message) == 1


def test_the_package_imports_first_and_without_its_extras():
    code = "import sys; sys.modules.update(matplotlib=None, gmsh=None); import dolfinx_acms"
    done = run(["-c", code])
    assert done.returncode == 0, done.stderr


def test_only_the_solver_extra_asks_pip_for_the_solver_stack():
    extras = PROJECT["optional-dependencies"]
    lists = {**extras, "always": PROJECT["dependencies"]}
    stack = re.compile("dolfinx|fenics|petsc|slepc|mpi")
    assert [name for name, lines in lists.items() if any(map(stack.search, lines))] == ["solver"]


def test_the_package_and_its_metadata_have_one_version():
    assert dolfinx_acms.__version__ == PROJECT["version"]


def test_the_docker_image_pins_all_that_it_adds():
    text = (ROOT / "docker" / "requirements.txt").read_text()
    pins = dict(re.findall(r"^(\S+)==(\S+)$", text, re.MULTILINE))
    extras = PROJECT["optional-dependencies"]
    lines = PROJECT["dependencies"] + extras["test"] + extras["benchmark"]
    least = dict(line.split(">=") for line in lines)
    assert set(least) - set(pins) == {"numpy"}
    assert all(environment.numbers(pins[name]) >= environment.numbers(least[name]) for name in pins)


def test_make_uses_a_complete_environment_as_it_is():
    code = "import sys; print(sys.executable); sys.exit(7)"
    done = run([ROOT / "scripts" / "environment.py", "test", "python", "-c", code])
    assert (done.returncode, done.stdout.strip()) == (7, sys.executable)
    assert "Installing" not in done.stderr


def test_make_adds_only_what_is_missing(monkeypatch):
    versions = environment.installed_versions()
    del versions["tqdm"]
    monkeypatch.setattr(environment, "installed_versions", lambda: versions)
    assert environment.missing_requirements({"test"}) == ["tqdm>=4.60"]


def test_make_does_not_hide_an_old_package_behind_a_new_one(monkeypatch):
    versions = environment.installed_versions() | {"scipy": "1.9.3"}
    monkeypatch.setattr(environment, "installed_versions", lambda: versions)
    with pytest.raises(SystemExit, match=r"scipy 1\.9\.3: upgrade it"):
        environment.missing_requirements(set())


def test_the_overlay_sees_the_users_packages_and_pins_them(tmp_path, monkeypatch):
    monkeypatch.setattr(environment, "OVERLAY", tmp_path / "overlay")
    monkeypatch.setattr(environment, "install", lambda *_: None)  # it would download
    code = "import numpy; print(numpy.__file__)"
    seen = subprocess.check_output([environment.overlay(set()), "-c", code], text=True)
    assert seen.strip() == np.__file__
    assert f"numpy=={np.__version__}" in (tmp_path / "overlay/constraints.txt").read_text().split()


def program(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A Linux x86_64 machine with an old Python, and a pyenv shim that is not active."""
    program(tmp_path / "bin/python3.12", "exit 127")
    monkeypatch.setattr(sys, "executable", str(program(tmp_path / "bin/python3", "exit 1")))
    monkeypatch.setattr(platform, "system", lambda: "Linux")
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(platform, "libc_ver", lambda: ("glibc", "2.36"))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("PYENV_ROOT", str(tmp_path / "pyenv"))
    return tmp_path


@pytest.mark.parametrize(
    "place", ["bin/python3.13", "pyenv/versions/3.12.4/bin/python3.12", "bin/uv"]
)
def test_make_finds_a_newer_python(machine, place):
    program(machine / place, "echo /the/newer/python")
    assert environment.find_python() == "/the/newer/python"


def test_make_says_which_python_to_install(machine):
    with pytest.raises(SystemExit, match=r"no Python of 3\.12 or later.*install uv"):
        environment.find_python()


def test_make_names_other_ways_where_there_is_no_wheel(machine, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    with pytest.raises(SystemExit, match="conda-forge, Debian 13 or Docker"):
        environment.find_python()
