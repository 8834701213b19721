"""Refusals of work that would not fit, made before the memory is taken."""

from dolfinx_acms._parallel.machine import memory_share
from dolfinx_acms._parallel.team import Team

DENSE_LIMIT = 2**27  # entries of one dense matrix: 1 GiB
SMALLER = "more and smaller subdomains"


def require_dense(entries: float, what: str, remedy: str) -> None:
    """Refuse a dense matrix of more entries than the limit."""
    if entries > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense matrix of {entries:.3g} entries, above the limit of "
            f"{DENSE_LIMIT:.3g} (1 GiB). Use {remedy}."
        )


def require_memory(team: Team, entries: float, what: str, remedy: str) -> None:
    """Refuse to store numbers that would fill over half of this rank's share of the machine."""
    limit = memory_share(team) / 2
    if 8 * entries > limit:
        raise ValueError(
            f"{what} would take {8e-9 * entries:.3g} GB on one rank, above the limit of "
            f"{1e-9 * limit:.3g} GB, which is half of its share of the memory. Use {remedy}."
        )
