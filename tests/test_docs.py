"""The manual runs, its links lead somewhere, and its API reference is current."""

import doctest
import functools
import inspect
import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

import api_reference
import dolfinx_acms as acms
from dolfinx_acms import plot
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


def test_the_api_reference_is_current():
    page = api_reference.PAGE.read_text(encoding="utf-8")
    assert page == api_reference.reference(), "A docstring has changed: run `make docs`."


def documented_calls():
    """Return the public functions, classes and methods, by their headings in the reference."""
    calls = {name: getattr(acms, name) for name in acms.__all__}
    for name, thing in list(calls.items()):
        for member, value in vars(thing).items():
            if inspect.isfunction(value) and not member.startswith("_"):
                calls[f"{name}.{member}"] = value
    return calls | {f"plot.{name}": getattr(plot, name) for name in plot.__all__}


@functools.cache
def sections():
    """Return the text under each heading of the reference."""
    pattern = r"^#+ ([^\n]*)\n(.*?)(?=^#+ |\Z)"
    return dict(re.findall(pattern, api_reference.reference(), re.MULTILINE | re.DOTALL))


def test_the_api_reference_shows_every_public_call_with_its_example_as_code():
    examples = 0
    for heading, call in documented_calls().items():
        code = "".join(re.findall(r"```pycon\n(.*?)```", sections()[heading], re.DOTALL))
        for example in doctest.DocTestParser().get_examples(inspect.getdoc(call)):
            assert f">>> {example.source.splitlines()[0]}" in code.splitlines()
            examples += 1
    assert examples > 10


@pytest.mark.parametrize(
    "heading",
    [
        "ACMSSpace",
        "LinearProblem",
        "LinearProblem.solve",
        "LinearProblem.solve_many",
        "LinearProblem.responses",
        "LinearProblem.reaction",
        "Preconditioner",
        "Grid.to_mesh",
        "point_loads",
        "read_grid",
    ],
)
def test_the_api_reference_explains_every_argument(heading):
    names = set(inspect.signature(documented_calls()[heading]).parameters) - {"self"}
    assert {name for name in names if f"\n| `{name}` | " not in sections()[heading]} == set()


@pytest.mark.parametrize(
    "docstring", ["Do.\n\nExamples:\n    >>> do()", "Do.\n\nExample:\n    >>> a\n\n    >>> b"]
)
def test_a_section_that_the_reference_would_garble_is_refused(docstring):
    with pytest.raises(ValueError, match="no known section"):
        list(api_reference.prose(docstring))
