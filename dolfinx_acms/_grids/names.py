"""What the name of a keyword, a variable or a column says that it holds."""

import re
from collections.abc import Collection

from dolfinx_acms._base.errors import printable, warn

_PERMEABILITY = r"(rock\.)?(perm(eability)?|conductivity|k)"
ALONG_AXES = [
    rf"{_PERMEABILITY}(x|xx|11|h)?|hk",
    rf"{_PERMEABILITY}(y|yy|22)",
    rf"{_PERMEABILITY}(z|zz|33|v)|vk",
]
OFF_THE_DIAGONAL = rf"{_PERMEABILITY}(xy|yx|yz|zy|zx|xz|12|13|23)|angle[123]"
MASK = r"actnum|ibound|idomain"
SOMETHING_ELSE = (
    rf"(rock\.)?(poro\w*|phi\w?|ntg)|{MASK}|\w+num|(mult|tran)[xyz]-?|d[xyz]v?|tops?|botm|del[rc]"
    r"|swat\w*|soil|sgas|pressure|porv|facies|icelltype|strt|ss|sy|(log|ln)\d*(k|perm)\w*"
)


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """Return the names that fit a pattern, whatever their case, their spaces and their unit."""
    return [name for name in names if re.fullmatch(pattern, _bare(name))]


def permeabilities(names: Collection[str]) -> list[str]:
    """Return the permeability's name, or those for x, y and z; or none, if the names do not tell.

    A direction that has no array takes that of x.
    """
    x, y, z = (matching(pattern, names) for pattern in ALONG_AXES)
    if len(x) != 1 or len(y) > 1 or len(z) > 1:
        return []
    return x + (y or x) + (z or x) if y or z else x


def warn_of_unapplied(names: Collection[str]) -> None:
    """Name what a file holds that would change the flow, if there is any."""
    if names:
        listed = printable(", ".join(sorted(name[:40] for name in names)))
        warn(f"Not applied, though a simulator's flow depends on it: {listed}.")


def _bare(name: str) -> str:
    without_unit = re.sub(r"\s*[(\[].*|[\s_](md|m2)$", "", name.lower())
    return re.sub(r"[\s_]", "", without_unit)
