"""The manual runs, its links lead somewhere, and its API reference is complete."""

import inspect
import operator
import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest

import dolfinx_acms as acms
from launch import ROOT
from meshes import WORLD
from pages import PAGES, README, anchors, local_links, python_blocks

TUTORIAL = ROOT / "docs" / "tutorial.md"


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Runs the Python blocks of a page in one namespace, in an empty folder, and returns it."""

    def run(page):
        namespace = {"__name__": "__main__"}
        blocks = python_blocks(page)
        assert blocks
        for block in blocks:
            exec(compile(block, str(page), "exec"), namespace)
        return namespace

    monkeypatch.chdir(WORLD.bcast(tmp_path))
    plt.switch_backend("Agg")
    yield run
    plt.close("all")


@pytest.mark.ranks(2)
def test_the_readme_runs_and_its_small_space_is_within_one_percent(run_page):
    page = SimpleNamespace(**run_page(README))
    assert page.step.reaction(page.inlet) > 0
    assert page.problem.estimate_error().relative < 0.01


@pytest.mark.ranks(2)
def test_the_tutorial_agrees_with_dolfinx_and_with_the_tensor_that_it_shows(run_page):
    page = SimpleNamespace(**run_page(TUTORIAL))
    assert page.head.x.array == pytest.approx(page.reference.x.array, abs=1e-5)
    rows = re.findall(r"^ [xyz] +(\S+) +(\S+) +(\S+)$", TUTORIAL.read_text("utf-8"), re.MULTILINE)
    assert page.effective.tensor == pytest.approx(np.array(rows, float), rel=1e-4)


@each([page for page in PAGES if page not in (README, TUTORIAL) and python_blocks(page)])
def test_the_code_of_a_page_runs(run_page, page):
    run_page(page)


@each(PAGES)
def test_links_lead_to_files_and_headings_that_exist(page):
    for file, anchor in local_links(page):
        assert file.exists()
        assert file.is_relative_to(ROOT)
        assert not anchor or anchor in anchors(file)


def test_the_readme_links_to_every_page():
    assert set(PAGES) - {file for file, _ in local_links(README)} <= {README}


def test_every_picture_is_shown():
    shown = {file for page in PAGES for file, _ in local_links(page)}
    assert set((ROOT / "docs" / "images").glob("*")) <= shown


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    shown = re.findall(r"^\.\. auto(?:class|exception|function):: (\w+)$", page, re.MULTILINE)
    assert sorted(shown) == sorted(acms.__all__)


@pytest.mark.parametrize(
    "name",
    [
        *(name for name in acms.__all__ if inspect.isfunction(getattr(acms, name))),
        "ACMSSpace",
        "LinearProblem",
        "LinearProblem.solve",
        "LinearProblem.solve_many",
        "LinearProblem.responses",
        "LinearProblem.reaction",
        "Preconditioner",
        "Grid.to_mesh",
    ],
)
def test_the_docstring_explains_every_argument(name):
    call = operator.attrgetter(name)(acms)
    explained = re.findall(r"^    (\w+): ", inspect.getdoc(call), re.MULTILINE)
    assert set(inspect.signature(call).parameters) - {"self"} <= set(explained)
