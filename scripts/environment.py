"""Run a command where DOLFINx and this package's requirements can be imported.

    python3 scripts/environment.py EXTRAS COMMAND...

EXTRAS are extras of pyproject.toml, joined by commas. The word `python` in COMMAND stands for:

- this Python, if it has DOLFINx 0.9 or later, and all other requirements;
- `.venv-overlay`, which adds the missing ones to it, if it has DOLFINx alone;
- else `.venv`, with DOLFINx from the extra [solver]; `.venv-solver` if `.venv` is the user's.

Nothing is installed outside those folders. This file runs on Python 3.8 and later.
"""

from __future__ import annotations

import json
import os
import platform
import re
import shutil
import site
import subprocess
import sys
from collections.abc import Iterator
from importlib import metadata, util
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROJECT = ROOT / "pyproject.toml"
RECORD = "installed-by-make.json"  # marks an environment as this script's, and lists its extras
OVERLAY = ROOT / ".venv-overlay"
STANDALONE = ROOT / ".venv"
if STANDALONE.exists() and not (STANDALONE / RECORD).exists():
    STANDALONE = ROOT / ".venv-solver"

# Prints the interpreter's path if it can run the solver wheel and compile forms.
SUITABLE = """
import ensurepip, os, sys, sysconfig
assert sys.version_info >= (3, 12) and not sysconfig.get_config_var("Py_GIL_DISABLED")
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(sys.executable)
"""


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def has_dolfinx() -> bool:
    """Tell whether this Python has a DOLFINx that the package accepts."""
    if sys.version_info[:2] < (3, 11) or util.find_spec("dolfinx") is None:
        return False
    code = "import runpy; runpy.run_path('dolfinx_acms/_requirements.py')"
    check = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    if check.returncode:
        reason = check.stderr.strip().rpartition("\n")[2]
        say(f"Not using the DOLFINx of {sys.executable}. {reason}")
    return check.returncode == 0


def installed_versions() -> dict[str, str]:
    """Return this Python's packages. Of two with one name, the first on the path counts."""
    packages = reversed(list(metadata.distributions()))
    names = ((package.metadata.get("Name"), package.version) for package in packages)
    return {re.sub(r"[-_.]+", "-", name).lower(): version for name, version in names if name}


def missing_requirements(extras: set[str]) -> list[str]:
    """Return the requirements that this Python lacks. Stop at one that it has, but too old."""
    import tomllib

    project = tomllib.loads(PROJECT.read_text())["project"]
    optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
    versions = installed_versions()
    missing = []
    for requirement in project["dependencies"] + optional:
        name, least = re.split("[>=]=", requirement)
        if name not in versions:
            missing.append(requirement)
        elif numbers(versions[name]) < numbers(least):
            sys.exit(f"{sys.executable} has {name} {versions[name]}: upgrade it to {requirement}.")
    return missing


def python_commands() -> Iterator[list[str]]:
    """Yield each way to start a Python here, older releases first: their wheels come sooner."""
    yield [sys.executable]
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    on_path = [path for folder in os.get_exec_path() for path in Path(folder).glob("python3.*")]
    for path in sorted([*on_path, *pyenv.glob("versions/*/bin/python3.*")], key=lambda p: p.name):
        if re.fullmatch(r"python3\.(1[2-9]|[2-9]\d)", path.name) and os.access(path, os.X_OK):
            yield [str(path)]
    if shutil.which("uv"):
        yield ["uv", "run", "--no-project", "--python", "3.12", "python"]


def find_python() -> str:
    """Return a Python for the solver wheel, or say what to install."""
    system = (platform.system(), platform.machine())
    if system != ("Linux", "x86_64") or numbers(platform.libc_ver()[1]) < [2, 34]:
        sys.exit(
            "Found no DOLFINx, and its wheel needs Linux x86_64 with glibc 2.34 or later. "
            "Get it from conda-forge, Debian 13 or Docker: see docs/install.md."
        )
    for command in python_commands():
        probe = subprocess.run([*command, "-c", SUITABLE], capture_output=True, text=True)
        if probe.returncode == 0:
            return probe.stdout.strip()
    sys.exit(
        "Found no DOLFINx, and no Python of 3.12 or later, with venv and headers, to install it "
        "in. Install one (on Ubuntu 24.04 or Debian 13: apt install python3-venv python3-dev), "
        "or install uv, which fetches one. docs/install.md has other ways."
    )


def step(command: list[str], remedy: str) -> None:
    if subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(f"Failed: {' '.join(command)}\n{remedy}")


def create(folder: Path, python: str) -> None:
    say(f"Creating {folder.name} from {python}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    (folder / RECORD).write_text("{}")
    step([python, "-m", "venv", str(folder)], "On Debian, install python3-venv.")


def install(folder: Path, extras: set[str], *options: str) -> None:
    """Install the checkout with these extras, unless that is done for this pyproject.toml."""
    record = folder / RECORD
    project = f"{ROOT}\n{PROJECT.read_text()}"
    done = set(json.loads(record.read_text()).get(project, []))
    if extras <= done:
        return
    target = f".[{','.join(sorted(extras))}]"
    say(f"Installing {target} into {folder.name}")
    pip = [str(folder / "bin/python"), "-m", "pip", "install", "--quiet", *options]
    step([*pip, "--editable", target], "See pip's message above, and docs/install.md.")
    record.write_text(json.dumps({project: sorted(extras | done)}))


def standalone(extras: set[str]) -> Path:
    """Return the Python of an environment with a DOLFINx of its own."""
    if util.find_spec("dolfinx") is not None:  # these may lead to the DOLFINx that was refused
        for name in ("PYTHONPATH", "LD_LIBRARY_PATH", "PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR"):
            os.environ.pop(name, None)
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")  # the others can fail in a container
    if not ((STANDALONE / "bin/python").exists() and (STANDALONE / "bin/pip").exists()):
        create(STANDALONE, find_python())
    install(STANDALONE, extras | {"solver"} | ({"gmsh"} if "test" in extras else set()))
    return STANDALONE / "bin/python"


def underlay() -> str:
    """Return a .pth file that leads to this Python's packages, even if it is a venv itself."""
    sites = [site.getusersitepackages(), *site.getsitepackages()]
    folders = [folder for folder in sys.path if folder in sites]
    # pip hides the plain lines while it builds; `addsitedir` follows the user's own .pth files.
    return "".join(f"{folder}\nimport site; site.addsitedir({folder!r})\n" for folder in folders)


def overlay(extras: set[str]) -> Path:
    """Return the Python of an environment that sees this one's packages, and hides none."""
    versions = installed_versions()
    versions.pop("dolfinx-acms", None)
    pins = f"# {sys.executable}\n" + "".join(
        f"{name}=={version}\n"
        for name, version in sorted(versions.items())
        if re.fullmatch(r"\d+(\.\d+)*((a|b|rc|\.post|\.dev)\d+)*(\+[\w.]+)?", version)
    )
    constraints = OVERLAY / "constraints.txt"
    if not constraints.exists() or constraints.read_text() != pins:
        create(OVERLAY, sys.executable)
        packages = next(OVERLAY.glob("lib/python*/site-packages"))
        (packages / "underlay.pth").write_text(underlay())
        constraints.write_text(pins)
    install(OVERLAY, extras, "--constraint", str(constraints))
    return OVERLAY / "bin/python"


def prepend(variable: str, folder: Path) -> None:
    os.environ[variable] = os.pathsep.join(filter(None, [str(folder), os.environ.get(variable)]))


def main(extras: set[str], command: list[str]) -> None:
    if not any(map(shutil.which, [*os.environ.get("CC", "").split()[:1], "cc", "gcc", "clang"])):
        sys.exit("DOLFINx compiles forms, and found no C compiler. On Debian: apt install gcc.")
    python = Path(sys.executable)
    if Path(sys.prefix).resolve() != STANDALONE and has_dolfinx():
        if not shutil.which("mpirun", path=f"{python.parent}{os.pathsep}{os.environ['PATH']}"):
            sys.exit("Found DOLFINx but no mpirun. Put the one of its MPI on the PATH.")
        if python.with_name("mpirun").exists():
            prepend("PATH", python.parent)
        if missing_requirements(extras):
            python = overlay(extras)
    else:
        python = standalone(extras)
        prepend("PATH", python.parent)
    prepend("PYTHONPATH", ROOT)
    command[command.index("python")] = str(python)
    os.execvp(command[0], command)


if __name__ == "__main__":
    if "python" not in sys.argv[2:]:
        sys.exit(__doc__)
    main(set(sys.argv[1].split(",")), sys.argv[2:])
