"""Random grids, written in each text format and in many spellings, and then read or damaged."""

import itertools
import re

import numpy as np
import pytest

from grid_files import reader, refusal, wrap

SPELLINGS = [
    lambda x: repr(float(x)),
    lambda x: f"{x:+.17E}",
    lambda x: f"{x:.17e}".replace("e", "D"),
    lambda x: f"{x:.17e}".replace(".", ","),
    lambda x: f"{x:.17e}".replace("-", "\u2212"),
]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
SEEDS = range(60)


def table(field, spell, rng):
    delimiter = rng.choice([";", "\t", " ", "|"])
    rows = field.reshape(-1, field.shape[-1])
    return "".join(delimiter.join(map(spell, row)) + "\n" for row in rows)


def modflow(field, spell, rng):
    width = rng.integers(2, 11)
    return "".join(wrap(row, width, spell) for row in field.reshape(-1, field.shape[-1]))


def eclipse(field, spell, rng):
    runs = [(len(list(run)), spell(value)) for value, run in itertools.groupby(field.flat)]
    words = [f"{count}*{word}" if count > 1 else word for count, word in runs]
    values = wrap(words, rng.integers(1, 9), str)
    return f"Dimens\n{dimensions(field)} /\nPermX\n{values}/\n"


def esri(field, spell, rng):
    ny, nx = field.shape
    header = f"ncols {nx}\nnrows {ny}\nxllcorner 0\nyllcorner 0\ncellsize {spell(2.5)}\n"
    return header + wrap(field[::-1], rng.choice([nx, 7]), spell)


def gslib(field, spell, rng):
    columns = np.c_[rng.random(field.size), field.ravel()]
    return f"{dimensions(field)}\n2\nporo\nperm\n" + wrap(columns, 2, spell)


def points(field, spell, rng):
    centres = 0.1 * np.indices(field.shape)[::-1].reshape(field.ndim, -1).T + 1000
    rows = rng.permutation(np.c_[centres, field.ravel()])
    header = " ".join([*"xyz"[: field.ndim], "perm\n"])
    return rng.choice(["", header]) + wrap(rows, field.ndim + 1, spell)


def dimensions(field):
    return " ".join(map(str, [*field.shape[::-1], 1][:3]))


FORMATS = pytest.mark.parametrize("write", [table, modflow, eclipse, esri, gslib, points])


def random_file(write, seed):
    """Return a field, its text, and the arguments that its format needs."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 7, 2 if write is esri else rng.integers(2, 4))
    field = rng.choice([0, *10 ** rng.uniform(-20, 9, 12)], shape)
    text = write(field, rng.choice(SPELLINGS), rng)
    options = {"shape": field.shape[::-1]} if write in (table, modflow) else {}
    return field, text, options | ({"name": "perm"} if write is gslib else {})


@FORMATS
def test_a_grid_comes_back_exactly_in_any_encoding_case_and_spelling(tmp_path, write):
    for seed in SEEDS:
        field, text, options = random_file(write, seed)
        rng = np.random.default_rng([seed, 1])
        text = rng.choice([str, str.upper, str.lower])(text)
        text = text.replace("\n", rng.choice(["\n", "\r\n", "\r", " \n\n"]))
        grid = reader(tmp_path)(text.encode(rng.choice(ENCODINGS)), **options)
        assert grid.values.tolist() == field.tolist(), seed


@FORMATS
def test_a_file_that_is_cut_short_is_refused(tmp_path, write):
    for seed in SEEDS:
        field, text, options = random_file(write, seed)
        if write is points:  # or what is left might fill a smaller grid
            options["shape"] = field.shape[::-1]
        last_word = len(text.rstrip()) - len(re.split(r"[\s;|]", text.rstrip())[-1])
        for length in np.random.default_rng(seed).integers(0, last_word + 1, 4):
            with refusal():
                reader(tmp_path)(text[:length], **options)


@FORMATS
def test_a_file_with_a_spoiled_number_is_refused(tmp_path, write):
    for seed in SEEDS:
        _, text, options = random_file(write, seed)
        rng = np.random.default_rng(seed)
        numbers = list(re.finditer(r"[^\s;|]*\d[^\s;|]*", text))
        for spoiled in ("x", "1.2.3", "4O", "1e", "*", "1_0"):
            start, end = numbers[rng.integers(len(numbers))].span()
            with refusal():
                reader(tmp_path)(text[:start] + spoiled + text[end:], **options)
