"""The ratios that the package aims at, within each round of measurements."""

import statistics
from collections.abc import Callable

from runs import Figures, Run
from summary import table

Round = dict[Run, Figures]


def ratios(results: Round) -> list[tuple[str, str, float]]:
    """Return each ratio with its target. MUMPS counts with the better ordering for each figure."""
    one, two, wide, _ = (figures for run, figures in results.items() if run.solver == "acms")

    def further(figures: Figures) -> float:
        return float(figures["loads"][0]["time"])

    def mumps(ranks: int) -> list[Figures]:
        return [f for run, f in results.items() if "mumps" in run.solver and run.ranks == ranks]

    total = {ranks: min(f["total"] for f in mumps(ranks)) for ranks in (1, 2)}
    back_solve = {ranks: min(map(further, mumps(ranks))) for ranks in (1, 2)}
    rows = [
        ("Build and first solve, over MUMPS's", "at most 1", one["total"] / total[1]),
        ("The same on 2 ranks", "at most 0.6", two["total"] / total[2]),
        ("A MUMPS back-solve, over a further load", "at least 3", back_solve[1] / further(one)),
        ("The same on 2 ranks", "at least 5", back_solve[2] / further(two)),
        (
            "A MUMPS back-solve, over a reduced time step",
            "at least 25",
            back_solve[1] / one["step"],
        ),
        ("The build on 1 rank, over that on 2", "at least 1.7", one["build"] / two["build"]),
        ("The build with 2 layers, over that with 1", "at most 2", wide["build"] / one["build"]),
        (
            "Peak memory, over MUMPS's",
            "at most 1.25",
            one["memory"] / min(f["memory"] for f in mumps(1)),
        ),
        (
            "Peak memory per rank on 2, over that on 1",
            "at most 0.65",
            two["memory"] / one["memory"],
        ),
    ]
    for run, figures in results.items():
        if run.solver == "boomeramg" and run.ranks == 1:
            ratio = one["build"] / figures["total"]
            rows.append(("The build, over BoomerAMG's set-up and solve to 0.01", "aim: 1", ratio))
    return rows


def ratio_table(problems: dict[str, list[Round]]) -> str:
    """Return a column for each problem, given its rounds."""
    columns = [list(zip(*map(ratios, rounds), strict=True)) for rounds in problems.values()]
    rows = [
        [*row[0][0][:2], *(_spread([ratio for _, _, ratio in cell]) for cell in row)]
        for row in zip(*columns, strict=True)
    ]
    return table(["Ratio", "Target", *problems], rows)


def scaling_table(small: list[Figures], large: list[Figures]) -> str:
    """Compare the cost per dof of two sizes, given the rounds of each."""
    costs: dict[str, Callable[[Figures], float]] = {
        "Build and first solve, µs per dof": lambda f: f["total"] / f["dofs"] * 1e6,
        "Further load, ns per dof": lambda f: f["loads"][0]["time"] / f["dofs"] * 1e9,
        "Peak memory, kB per dof": lambda f: f["memory"] / f["dofs"] * 1e6,
    }
    rows = []
    for name, cost in costs.items():
        few, many = list(map(cost, small)), list(map(cost, large))
        growth = _spread([b / a for a, b in zip(few, many, strict=True)])
        rows.append([name, *(f"{statistics.median(x):.3g}" for x in (few, many)), growth])
    sizes = [f"{rounds[0]['dofs']:,} dofs" for rounds in (small, large)]
    return table(["Cost", *sizes, "Ratio; target: at most 1.3"], rows)


def _spread(values: list[float]) -> str:
    """Give the median, and the range if there is one."""
    extent = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    return f"{statistics.median(values):.3g}{extent}"
