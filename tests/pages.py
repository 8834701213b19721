"""The pages of the manual, and the code and the links in them."""

import re

from launch import ROOT

README = ROOT / "README.md"
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])

_FENCE = re.compile(r"^```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def python_blocks(page):
    """Return a page's Python blocks, padded so that their line numbers are those of the page."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + block[2]
        for block in _FENCE.finditer(text)
        if block[1] == "python"
    ]


def _prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


def local_links(page):
    """Return the file and the anchor, which may be empty, of each link within the repository."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", _prose(page)))
    pairs = [target.partition("#")[::2] for target in targets if not re.match(r"\w+:", target)]
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in pairs]


def anchors(page):
    """Return the anchors of a page's headings, as GitHub forms them."""
    headings = re.findall(r"^#+ (.*)", _prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}
