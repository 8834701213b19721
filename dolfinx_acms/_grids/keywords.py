"""The syntax of Eclipse files: keywords, each with records that end in a slash."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dolfinx_acms._grids.words import Words, split

KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
PROPERTY = re.compile(r"PERM(X|Y|Z|R|THT|XY|YZ|ZX)|PORO|NTG|ACTNUM|(SAT|FIP|EQL|PVT)NUM")
ARITHMETIC = {"COPY", "EQUALS", "ADD", "MULTIPLY"}
OTHER_EDITS = {
    *("ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG"),
    *("MAXVALUE", "MINVALUE", "OPERATE", "OPERATER"),
}
# The records of these start with a name, and an empty record ends them.
LISTS = ARITHMETIC | OTHER_EDITS | {"FAULTS", "MULTFLT", "THPRESFT", "WELSPECS", "COMPDAT"}
SETTINGS = {
    *("SPECGRID", "DIMENS", "COORD", "ZCORN", "COORDSYS", "BOX", "INCLUDE", "PINCH", "MINPV"),
    *("MAPAXES", "MAPUNITS", "GRIDUNIT", "GRIDFILE", "GDORIENT", "NOECHO", "ECHO", "RUNSPEC"),
}
QUOTED = re.compile(r"""(?<!\w)'[^']*'|"[^"]*\"""")
CLOSING_SLASH = re.compile(r"(^|\d)\s?/(\s|$)")


class Keyword(NamedTuple):
    name: str  # in capitals
    line: int
    records: list[Words]


def is_eclipse(lines: list[str]) -> bool:
    """Tell whether the file starts with a keyword, and not with the title of a table."""
    start = [text for _, text in islice(_statements(lines), 2)]
    if not start:
        return False
    first, *data = split(start[0])
    is_spreadsheet = any(mark in start[-1] for mark in ",;")
    if _is_known(first.upper()) and not is_spreadsheet:
        return True
    if not KEYWORD.fullmatch(first) or (data and not _is_known(first.upper())):
        return False
    closings = (" ".join(text.split()) for _, text in _statements(lines) if "/" in text)
    return any(map(CLOSING_SLASH.search, closings))


def parse_keywords(lines: list[str]) -> list[Keyword]:
    """Return the keywords in the order of the file. What follows a slash is a comment."""
    keywords: list[Keyword] = []
    record = Words()
    in_list = False
    statements = _statements(lines)
    for number, text in statements:
        data, slash, _ = text.partition("/")
        words = split(data)
        if not in_list and _starts_keyword(words, bool(slash), record):
            if record.words:
                raise _unclosed(keywords[-1])
            name = words.pop(0).upper()
            if name == "END":
                break
            if name == "TITLE":  # its line of text has no slash
                next(statements, None)
            keywords.append(Keyword(name, number, []))
            in_list = name in LISTS
        if not keywords:
            raise ValueError(f"line {number}: {text[:40]!r} is no keyword; start it with --")
        record.add(number, words)
        if slash:
            if record.words:
                keywords[-1].records.append(record)
            else:
                in_list = False
            record = Words()
    if record.words or in_list:
        raise _unclosed(keywords[-1])
    if keywords and _is_cut_in_its_name(keywords[-1]):
        raise _unclosed(keywords[-1])
    return keywords


def _statements(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not empty, with their numbers, and without comments or quotes."""
    for number, line in enumerate(lines, 1):
        if "'" in line or '"' in line:
            line = QUOTED.sub(_as_one_word, line)
        text = line.partition("--")[0].strip()
        if text and not text.startswith("#"):
            yield number, text


def _as_one_word(quoted: re.Match[str]) -> str:
    """Drop the quotes of a name, and disarm the slashes and dashes of a path."""
    return re.sub(r"\s|/|--", "_", quoted[0][1:-1].strip()) or "_"


def _is_known(name: str) -> bool:
    return bool(PROPERTY.fullmatch(name)) or name in SETTINGS or name in ARITHMETIC


def _starts_keyword(words: list[str], has_slash: bool, record: Words) -> bool:
    if not words or not KEYWORD.fullmatch(words[0]):
        return False
    if _is_known(words[0].upper()) or words[0].upper() in LISTS:
        return True
    stands_alone = len(words) == 1 and not has_slash
    return stands_alone and not record.words and words[0].lower() != "nan"


def _is_cut_in_its_name(keyword: Keyword) -> bool:
    """Tell a last keyword that needs no data from the start of one that matters."""
    names = ARITHMETIC | OTHER_EDITS | {"ACTNUM", "PERMX", "PERMY", "PERMZ", "PORO"}
    return not keyword.records and any(name[:-1].startswith(keyword.name) for name in names)


def _unclosed(keyword: Keyword) -> ValueError:
    return ValueError(
        f"line {keyword.line}: {keyword.name} has no closing slash; add it, or check that the "
        "file is whole"
    )
