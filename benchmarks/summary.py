"""Tables and a picture of the measurements."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from runs import Figures, Run

NAMES = {
    "acms": "ACMS",
    "mumps-amf": "MUMPS, AMF",
    "mumps-metis": "MUMPS, METIS",
    "mumps-scotch": "MUMPS, Scotch",
    "cholmod": "CHOLMOD",
    "pyamg": "CG, PyAMG",
    "boomeramg": "CG, BoomerAMG",
}


def table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


def label(run: Run) -> str:
    """Name a solver with its options."""
    options = run.options.replace(" --step", "").replace("--size 0", "--subdomains None")
    return NAMES[run.solver] + options.replace("--", ", ").replace(" ,", ",")


def solver_table(results: dict[Run, Figures]) -> str:
    """Return a row for each run, and one more for each further tolerance."""
    rows = []
    for run, figures in results.items():
        errors = [f"{e:.1e}" if e else "reference" for e in figures.get("errors", [0, 0])]
        start = [label(run), str(run.ranks), f"{figures['build']:.2f}", f"{figures['total']:.2f}"]
        start += [errors[0], f"{figures['memory']:.2f}"]
        for load, error in zip(figures["loads"], errors[1:], strict=False):
            further = [f"{load['time']:.3f}", str(load["iterations"] or ""), error]
            rows.append(start + further)
            start = ["... to 1e-8"] + [""] * 5
    header = ["Solver", "Ranks", "Set-up, s", "With first solve, s", "Error", "Peak, GB"]
    return table([*header, "Further load, s", "Iterations", "Error"], rows)


def plot_totals(results: dict[str, dict[Run, Figures]], path: Path) -> None:
    """Draw the total time against the number of loads, for each problem."""
    figure, axes = plt.subplots(1, len(results), figsize=(5.2 * len(results), 4), squeeze=False)
    loads = np.geomspace(1, 1000, 60)
    for ax, (problem, runs) in zip(axes[0], results.items(), strict=True):
        for number, (run, figures) in enumerate(runs.items()):
            for load, style in zip(figures["loads"], ("-", "--"), strict=False):
                to = f", to {load['tolerance']:g}" if load["tolerance"] else ""
                total = figures["build"] + (load["time"] if style == "--" else figures["first"])
                ax.loglog(
                    loads,
                    total + (loads - 1) * load["time"],
                    style,
                    color=f"C{number}",
                    linewidth=2.5 if run.solver == "acms" else 1.2,
                    label=NAMES[run.solver] + to,
                )
        ax.set(title=problem, xlabel="number of loads", ylabel="total seconds, one rank")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small")
    figure.tight_layout()
    figure.savefig(path, dpi=90)
