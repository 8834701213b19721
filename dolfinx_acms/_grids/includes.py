"""The keywords of a whole Eclipse deck, with those of the files that it includes."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from dolfinx_acms._grids.keywords import LAST, Keyword, parse_keywords
from dolfinx_acms._grids.text import lines_of_named_file

MOST_INCLUDES = 10_000  # files that each include the next one twice would never end
MOST_NESTED = 100


def keywords_of_deck(lines: list[str], deck: Path) -> list[Keyword]:
    """Return the keywords for the main grid, in the order in which a simulator meets them."""
    keywords: list[Keyword] = []
    is_local = False
    includes = 0
    for keyword in _followed(parse_keywords(lines), [deck], {}):
        if keyword.name in LAST:
            break
        if (includes := includes + (keyword.name == "INCLUDE")) > MOST_INCLUDES:
            raise ValueError(f"includes over {MOST_INCLUDES:,} files; join them")
        if not is_local:
            keywords.append(keyword)
        if keyword.name in ("CARFIN", "RADFIN", "RADFIN4", "REFINE", "ENDFIN"):
            is_local = keyword.name != "ENDFIN"
    return keywords


def _followed(
    keywords: list[Keyword], open_files: list[Path], folders: dict[str, str]
) -> Iterator[Keyword]:
    """Yield a file's keywords, and after each INCLUDE those of its file. PATHS fills `folders`."""
    for keyword in keywords:
        yield keyword
        if keyword.name == "PATHS":
            folders.update((record.words[0], record.words[-1]) for record in keyword.records)
        if keyword.name != "INCLUDE":
            continue
        written = keyword.records[0].words[0]
        name = unquote(re.sub(r"\$(\w+)", lambda alias: folders.get(alias[1], alias[0]), written))
        path = open_files[0].parent / name.replace("\\", "/")
        lines = lines_of_named_file(path, f"{keyword.place}: INCLUDE")
        if any(map(path.samefile, open_files)) or len(open_files) > MOST_NESTED:
            cycle = " -> ".join(file.name for file in [*open_files[-8:], path])
            raise ValueError(f"{keyword.place}: the includes form a cycle, {cycle}; remove one")
        yield from _followed(parse_keywords(lines, name), [*open_files, path], folders)
