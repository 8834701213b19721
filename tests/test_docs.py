"""The manual runs, its links lead somewhere, and its API reference is complete."""

import inspect
import operator
import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

import dolfinx_acms as acms
from launch import ROOT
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

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield run
    plt.close("all")


@pytest.mark.ranks(2)
def test_both_solves_of_the_readme_give_one_flow_rate(run_page):
    page = SimpleNamespace(**run_page(README))
    flow_rate = page.problem.reaction(page.inlet)
    assert flow_rate > 0
    assert page.multiscale.reaction(page.inlet) == pytest.approx(flow_rate, rel=1e-3)


@pytest.mark.ranks(2)
def test_the_tutorial_runs_and_its_river_supplies_what_is_pumped(run_page):
    page = SimpleNamespace(**run_page(TUTORIAL))
    assert page.problem.reaction(page.river) == pytest.approx(-float(page.f))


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
