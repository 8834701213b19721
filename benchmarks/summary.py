"""Tables and a picture of the measurements."""

import statistics
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from workloads import NOTES, WORKLOADS, Record

NAMES = {
    "acms": "ACMS",
    "acms-build": "Our build",
    "mumps-amf": "MUMPS, AMF",
    "mumps-metis": "MUMPS, METIS",
    "mumps-scotch": "MUMPS, Scotch",
    "pardiso-mindeg": "PARDISO, minimum degree",
    "pardiso-metis": "PARDISO, METIS",
    "pardiso-partial": "PARDISO, partial solve",
    "cholmod": "CHOLMOD",
    "pyamg": "CG, PyAMG",
    "boomeramg": "CG, BoomerAMG",
}
_METHOD = (
    "Errors are relative, in the energy norm, against MUMPS. A ratio is our figure over the "
    "peer's: below 1, we are ahead. Each peer counts with its best ordering for the workload. "
    "Multigrid is stopped by its true error, whose cost is not counted."
)
_ITERATED = (
    "† Against our own solve to {}, checked by its residual in the assembled matrix, and not MUMPS."
)
# The workloads whose times add up to each panel of the picture: the first load, and a further one.
_CURVES = {"1%": ("first", "smooth"), "1e-6 or better": ("own", "tight")}


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def medians(records: list[Record]) -> list[Record]:
    """Return one record for all repeats of each: their median figure, and their worst error."""
    repeats = defaultdict(list)
    for record in records:
        repeats[record.key].append(record)
    merged = []
    for same in repeats.values():
        errors = [record.error for record in same if record.error is not None]
        value = statistics.median(record.value for record in same)
        merged.append(replace(same[-1], value=value, error=np.max(errors) if errors else None))
    order = list(WORKLOADS)
    return sorted(merged, key=lambda r: (r.problem, r.ranks, order.index(r.workload)))


def _figure(record: Record) -> str:
    return f"{record.value:.3g} {WORKLOADS[record.workload].unit}"


def _asked(record: Record) -> str:
    accuracy = WORKLOADS[record.workload].accuracy
    return "" if accuracy is None else f"{accuracy:.0e}"


def _reached(record: Record) -> str:
    if record.error is None:
        return ""
    mark = " †" if record.reference_rtol else ""
    return f"{record.error:.1e}{mark}" + ("" if record.is_accurate else " **missed**")


def _best(records: list[Record]) -> Record | None:
    """Return the least figure among those that are accurate enough, if there are any such."""
    return min(records, key=lambda record: (not record.is_accurate, record.value), default=None)


def _rivals(ours: Record, records: list[Record]) -> list[Record]:
    same = [r for r in records if r.workload == ours.workload and r.ranks == ours.ranks]
    if ours.workload == "scaling":
        return [record for record in same if record.dofs < ours.dofs]
    return [r for r in same if (r.problem, r.dofs) == (ours.problem, ours.dofs) and r is not ours]


def _row(ours: Record, rivals: list[Record]) -> list[str]:
    row = [ours.problem, str(ours.ranks), WORKLOADS[ours.workload].title]
    row += [_asked(ours), _reached(ours), _figure(ours)]
    best = _best(rivals)
    if best is None:
        return row + [""] * 5
    name = f"Ours on {best.problem}" if best.solver == "acms" else NAMES[best.solver]
    mumps = _best([record for record in rivals if record.solver.startswith("mumps")])
    row += [name, _figure(best), _reached(best), f"{ours.value / best.value:.3g}"]
    return [*row, f"{ours.value / mumps.value:.3g}" if mumps else ""]


def headline(records: list[Record]) -> str:
    """Return a row for each of our workloads, beside the best peer, and how to read it."""
    records = medians(records)
    pairs = [(ours, _rivals(ours, records)) for ours in records if ours.solver == "acms"]
    rows = [_row(ours, rivals) for ours, rivals in pairs if rivals or ours.workload != "scaling"]
    header = ["Problem", "Ranks", "Workload", "Asked", "Reached", "Ours"]
    header += ["Best peer", "Its figure", "Its error", "Ratio", "Ratio to MUMPS"]
    sizes = dict.fromkeys(f"{record.problem} {record.dofs:,}" for record in records)
    measured = {record.workload for record in records}
    notes = [f"- {WORKLOADS[name].title}: {NOTES[name]}" for name in NOTES if name in measured]
    iterated = dict.fromkeys(
        f"{r.reference_rtol:.0e} on {r.problem}" for r in records if r.reference_rtol
    )
    notes += [f"- {_ITERATED.format(', '.join(iterated))}"] if iterated else []
    return "\n".join([table(header, rows), f"{_METHOD} Dofs: {'; '.join(sizes)}.\n", *notes, ""])


def details(records: list[Record]) -> str:
    """Return a row for every solver and workload."""
    rows = []
    for record in medians(records):
        row = [record.problem, str(record.ranks), WORKLOADS[record.workload].title, _asked(record)]
        rows.append([*row, NAMES[record.solver], _figure(record), _reached(record), record.remark])
    header = ["Problem", "Ranks", "Workload", "Asked", "Solver", "Figure", "Reached", "Remark"]
    return f"## Every solver\n\n{table(header, rows)}"


def plot_totals(records: list[Record], path: Path) -> None:
    """Draw the total time on one rank against the number of loads, at each accuracy."""
    found = {(r.problem, r.solver, r.workload): r for r in medians(records) if r.ranks == 1}
    problems = sorted({problem for problem, _, workload in found if workload == "smooth"})
    if not problems:
        return
    figure = Figure(figsize=(4.8 * len(_CURVES), 3.6 * len(problems)), layout="constrained")
    grid = figure.subplots(len(problems), len(_CURVES), squeeze=False)
    loads = np.geomspace(1, 1000, 60)
    for problem, axes in zip(problems, grid, strict=True):
        for ax, (accuracy, workloads) in zip(axes, _CURVES.items(), strict=True):
            for number, solver in enumerate(NAMES):
                first, further = (found.get((problem, solver, name)) for name in workloads)
                if first and further:
                    missed = "" if first.is_accurate and further.is_accurate else " (missed)"
                    ax.loglog(
                        loads,
                        first.value + (loads - 1) * further.value,
                        color="black" if solver == "acms" else f"C{number - 2}",
                        linewidth=2.5 if solver == "acms" else 1.2,
                        label=NAMES[solver] + missed,
                    )
            ax.set_title(f"{problem}, to {accuracy}")
            ax.set(xlabel="loads, one at a time", ylabel="total seconds, one rank")
            ax.grid(alpha=0.3)
            if ax.lines:
                ax.legend(fontsize="small")
    figure.savefig(path, dpi=90)
