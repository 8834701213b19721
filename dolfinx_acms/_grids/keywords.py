"""The syntax of one Eclipse file: keywords, each with records that end in a slash."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from dolfinx_acms._grids.words import Words, split

KEYWORD = re.compile(r"[A-Za-z][\w+-]*")
PROPERTY = re.compile(r"PERM(X|Y|Z|R|THT|XY|YZ|ZX)|PORO|NTG|ACTNUM|(SAT|FIP|EQL|PVT)NUM")
OTHER_ARRAY = re.compile(r"D[XYZ]V?|TOPS|(MULT|TRAN)[XYZ]-?")
ARITHMETIC = {"COPY", "EQUALS", "ADD", "MULTIPLY", "MAXVALUE", "MINVALUE"}
OTHER_EDITS = {"ADDREG", "COPYBOX", "COPYREG", "EQUALREG", "MULTIREG", "OPERATE", "OPERATER"}
# The records of these start with a name, and an empty record ends them.
LISTS = ARITHMETIC | OTHER_EDITS | {"FAULTS", "MULTFLT", "PATHS", "THPRESFT", "WELSPECS", "COMPDAT"}
# The one record of these may name keywords.
REPORTS = {"RPTGRID", "RPTGRIDL", "RPTINIT", "RPTPROPS", "RPTREGS", "RPTRST", "RPTSOL"}
SETTINGS = {
    *("SPECGRID", "DIMENS", "COORD", "ZCORN", "COORDSYS", "BOX", "INCLUDE", "PINCH", "MINPV"),
    *("MAPAXES", "MAPUNITS", "GRIDUNIT", "GRIDFILE", "GDORIENT", "NOECHO", "ECHO", "RUNSPEC"),
}
LAST = {"END", "SUMMARY", "SCHEDULE"}  # nothing after these describes the rock
QUOTED = re.compile(r"""(?<!\w)'[^']*'|"[^"]*\"""")
CLOSING_SLASH = re.compile(r"(^|\d)\s?/(\s|$)")
SKIPPING = re.compile(r"(SKIP|SKIP100|SKIP300|ENDSKIP)(\s|$)", re.IGNORECASE)


class Keyword(NamedTuple):
    name: str  # in capitals
    place: str  # as in "line 3 of perm.inc"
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
    is_keyword = _is_known(first.upper()) or OTHER_ARRAY.fullmatch(first.upper())
    if not KEYWORD.fullmatch(first) or (data and not is_keyword):
        return False
    return any(
        text[:7].upper() == "INCLUDE"
        or ("/" in text and CLOSING_SLASH.search(" ".join(text.split())))
        for _, text in _statements(lines)
    )


def parse_keywords(lines: list[str], file: str = "") -> list[Keyword]:
    """Return the keywords in the order of the file. What follows a slash is a comment.

    Args:
        lines: The text.
        file: The name of an included file, for the messages.
    """
    keywords: list[Keyword] = []
    record = Words(file=file)
    in_list = False
    statements = _statements(lines)
    for number, text in statements:
        data, slash, _ = text.partition("/")
        words = split(data)
        if not in_list and _starts_keyword(words, bool(slash), record):
            if record.words:
                raise _unclosed(keywords[-1])
            name = words.pop(0).upper()
            keywords.append(Keyword(name, record.place(number), []))
            if name in LAST or name == "ENDINC":
                return keywords
            if name == "TITLE":  # its line of text has no slash
                next(statements, None)
            if name == "INCLUDE":
                keywords[-1].records.append(_path(keywords[-1], text, statements))
                continue
            in_list = name in LISTS | REPORTS
        if not keywords:
            raise ValueError(
                f"{record.place(number)}: {text[:40]!r} is no keyword; start it with --"
            )
        record.add(number, words)
        if slash:
            if record.words:
                keywords[-1].records.append(record)
            in_list = in_list and bool(record.words) and keywords[-1].name in LISTS
            record = Words(file=file)
    if record.words or in_list or (keywords and _is_cut_in_its_name(keywords[-1])):
        raise _unclosed(keywords[-1])
    return keywords


def _statements(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines that count, with their numbers, and without comments or quotes."""
    is_skipped = False
    for number, line in enumerate(lines, 1):
        if "'" in line or '"' in line:
            line = QUOTED.sub(_as_one_word, line)
        text = line.partition("--")[0].strip()
        if mark := SKIPPING.match(text):
            if mark[1].upper() != "SKIP300":  # which a black-oil simulator reads
                is_skipped = mark[1].upper() != "ENDSKIP"
        elif text and not is_skipped and not text.startswith("#"):
            yield number, text


def _as_one_word(quoted: re.Match[str]) -> str:
    """Drop the quotes of a name, and escape the spaces, slashes and dashes of a path as a URL's."""
    text = quoted[0][1:-1].strip() or "_"
    return re.sub(r"[ \t/%]|-(?=-)", lambda mark: f"%{ord(mark[0]):02X}", text)


def _path(keyword: Keyword, text: str, statements: Iterator[tuple[int, str]]) -> Words:
    """Take the path after INCLUDE. If it has no quotes, its slashes do not close the record."""
    words = split(text)[1:] or split(next(statements, (0, "/"))[1])
    if not (path := words[0].removesuffix("/")):
        raise ValueError(f"{keyword.place}: INCLUDE names no file; check that the file is whole")
    return Words([path])


def _is_known(name: str) -> bool:
    return bool(PROPERTY.fullmatch(name)) or name in SETTINGS or name in ARITHMETIC


def _starts_keyword(words: list[str], has_slash: bool, record: Words) -> bool:
    if not words or not KEYWORD.fullmatch(words[0]):
        return False
    name = words[0].upper()
    if _is_known(name) or name in LISTS | REPORTS or OTHER_ARRAY.fullmatch(name):
        return True
    stands_alone = len(words) == 1 and not has_slash
    return stands_alone and not record.words and name != "NAN"


def _is_cut_in_its_name(keyword: Keyword) -> bool:
    """Tell a last keyword that needs no data from the start of one that matters."""
    names = ARITHMETIC | OTHER_EDITS | {"ACTNUM", "INCLUDE", "PERMX", "PERMY", "PERMZ", "PORO"}
    return not keyword.records and any(name[:-1].startswith(keyword.name) for name in names)


def _unclosed(keyword: Keyword) -> ValueError:
    return ValueError(
        f"{keyword.place}: {keyword.name} has no closing slash; add it, or check that the file is "
        "whole"
    )
