"""Checks of the numbers and names that users pass. Each message names the argument."""

import math
import numbers
from collections.abc import Mapping
from typing import Any


def instance(name: str, value: Any, kind: type, wanted: str) -> None:
    """Require an instance of a class, which `wanted` describes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, not {type(value).__name__}.")


def integer(name: str, value: Any, lowest: int, limit: float = math.inf) -> int:
    """Return an integer from `lowest` up to, but not including, `limit`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not lowest <= int(value) < limit:
        below = f" and below {limit}" if limit < math.inf else ""
        raise ValueError(f"{name} must be at least {lowest}{below}, not {value}.")
    return int(value)


def above(name: str, value: Any, bound: float, *, finite: bool = True) -> float:
    """Return a real number above `bound`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    is_above = float(value) > bound  # which NaN is not
    if not is_above or (finite and math.isinf(value)):
        wanted = "finite and above" if finite else "above"
        raise ValueError(f"{name} must be {wanted} {bound:g}, not {value}.")
    return float(value)


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return one of a few names."""
    if not isinstance(value, str) or value not in choices:
        kind = ValueError if isinstance(value, str) else TypeError
        raise kind(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def dictionary(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a dictionary of options, for which None stands for no options."""
    if value is not None:
        instance(name, value, Mapping, "a dict or None")
    return dict(value or {})
