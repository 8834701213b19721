"""Weak scaling in counts, not times, so that the ranks may outnumber the cores.

    python benchmarks/weak_scaling.py

Each rank gets one tile of a field of channels, with f = 1. It writes weak_scaling.md and .json.
"""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple

from runs import OVERSUBSCRIBED, run
from summary import table

Counts = dict[str, int]


class Setting(NamedTuple):
    """The work of one rank, in cells a side, and the options of its space."""

    tile_side: int
    subdomain_side: int
    options: dict[str, Any]


SETTINGS = {
    2: Setting(224, 16, {"sources": "smooth"}),
    3: Setting(24, 6, {"alpha_stab": 2.0, "layers": 0}),
}
RTOL = 1e-6
CONTRASTS = (1e2, 1e8)

_METHOD = f"""\
Solves go to `rtol={RTOL:g}`. The first table has a contrast of 1e6 and a factored coarse matrix;
each figure is that of the busiest rank. Held are the package's objects and arrays after a solve,
with the coarse matrix and its factor, but without the mesh and what DOLFINx makes of it. Sent is
what goes to single ranks, plus what goes into collectives; the messages of PETSc and DOLFINx are
not counted. A second table has `petsc_options={{"pc_type": "mg"}}`, and sums the inner iterations
over the coarse solves of the first solve.
"""


def _start(counts: Counts) -> list[str]:
    return [f"{counts['dimension']}D", str(counts["ranks"]), f"{counts['dofs']:,}"]


def _traffic_row(counts: Counts) -> list[str]:
    row = [*_start(counts), f"{counts['dim']:,}", str(counts["iterations"])]
    row += [f"{counts[name] * 1e-6:.1f}" for name in ("held", "coarse")]
    for stage in ("build", "solve"):
        row.append(f"{counts[f'{stage} sent'] * 1e-6:.2f} + {counts[f'{stage} shared'] * 1e-6:.2f}")
    return [*row, str(counts["solve collectives"])]


def _multilevel_row(counts: Counts) -> list[str]:
    row = _start(counts)
    for contrast in CONTRASTS:
        inner = f"{counts[f'inner {contrast:g}']} in {counts[f'solves {contrast:g}']} solves"
        row += [str(counts[f"outer {contrast:g}"]), inner]
    return row


def tables(rows: list[Counts]) -> str:
    """Return the counts as Markdown, with how they were taken."""
    start = ["Problem", "Ranks", "Dofs"]
    traffic = [*start, "`dim`", "Iterations", "Held, MB", "Coarse solver's share, MB"]
    traffic += ["Sent in build and first solve, MB", "Sent in a solve, MB", "Its collectives"]
    multilevel = [f"{kind} at {each:.0e}" for each in CONTRASTS for kind in ("Outer", "Inner")]
    first = table(traffic, list(map(_traffic_row, rows)))
    counted = [_multilevel_row(counts) for counts in rows if f"outer {CONTRASTS[0]:g}" in counts]
    second = table(start + multilevel, counted) if counted else ""
    return f"{first}\n{second}\n{_METHOD}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 4, 16])
    parser.add_argument("--dimensions", type=int, nargs="+", choices=(2, 3), default=[2, 3])
    parser.add_argument(
        "--multilevel-ranks",
        type=int,
        nargs="*",
        default=[1, 4],
        help="where to count the multilevel solver too: it is slow when ranks share a core",
    )
    parser.add_argument("--quick", action="store_true", help="tiny tiles, to try the benchmark")
    parser.add_argument("--output", type=Path, default=Path("results"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    rows: list[Counts] = []
    for dimension in options.dimensions:
        setting = SETTINGS[dimension]
        side = 3 * setting.subdomain_side if options.quick else setting.tile_side
        arguments = [side, "--dimension", dimension, "--tile-per-rank", "--json"]
        for ranks in options.ranks:
            print(f"  {dimension}D on {ranks} rank(s)", flush=True)
            multilevel = ["--multilevel"] * (ranks in options.multilevel_ranks)
            rows += run("traffic.py", [*arguments, *multilevel], ranks, **OVERSUBSCRIBED)
            (options.output / "weak_scaling.json").write_text(json.dumps(rows, indent=1))
            (options.output / "weak_scaling.md").write_text(tables(rows))
    print(f"\n{tables(rows)}")


if __name__ == "__main__":
    main()
