"""The manual runs, its links lead somewhere, and its API reference is current."""

import inspect

import matplotlib.pyplot as plt
import pytest

import api_reference
import dolfinx_acms as acms
from launch import ROOT
from pages import PAGES, README, anchors, local_links, python_blocks

TUTORIAL = ROOT / "docs" / "tutorial.md"


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    """Runs the Python blocks of a page in one namespace, in an empty folder."""

    def run(page):
        namespace = {"__name__": "__main__"}
        blocks = python_blocks(page)
        assert blocks
        for block in blocks:
            exec(compile(block, str(page), "exec"), namespace)

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    yield run
    plt.close("all")


@pytest.mark.ranks(2)
@each([README, TUTORIAL])
def test_the_first_examples_run_in_serial_and_in_parallel(run_page, page):
    run_page(page)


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


@pytest.mark.parametrize(
    "call", [acms.ACMSSpace, acms.LinearProblem, acms.LinearProblem.solve, acms.Preconditioner]
)
def test_the_api_reference_explains_every_argument(call):
    text = "\n".join(api_reference.prose(inspect.getdoc(call)))
    names = set(inspect.signature(call).parameters) - {"self"}
    assert {name for name in names if f"\n| `{name}` | " not in text} == set()
