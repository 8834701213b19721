"""Two claims of the paper that it has no table for: robustness to contrast, and the error bound."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, create_unit_square

import dolfinx_acms as acms
from report import Report, Row
from setting import Setting, centres, h_channel, random_channel, squares

# The localized methods have the paper's vertex functions, and LSD has our default ones too.
METHODS: dict[str, dict[str, Any]] = {
    "NLOD": {"alpha_stab": math.inf, "layers": None},
    "LOD": {"alpha_stab": math.inf, "layers": 2, "vertex_functions": "linear"},
    "NLSD": {"alpha_stab": 1.5, "layers": None},
    "LSD_nodal": {"alpha_stab": 1.5, "layers": 2, "vertex_functions": "nodal"},
    "LSD_minimal": {"alpha_stab": 1.5, "layers": 2},
}


def contrast(report: Report) -> None:
    """Error and basis size as the channel's contrast goes from 1 to 1e8, with A = rho = f."""
    contrasts = 10.0 ** np.arange(9)
    partition = squares(64, 8)
    rows = [_at_contrast(*partition, value) for value in contrasts]
    report.table("Contrast: basis size (_dim), and each method's relative energy error", rows)

    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    titles = "Error, relative to the solution", "Error, relative to the load", "Size of the basis"
    with report.figure(*titles) as (relative, absolute, size):
        for name, options in METHODS.items():
            style = "--" if options["layers"] is None else ".-"
            relative.loglog(contrasts, columns[name], style, label=name)
            absolute.loglog(contrasts, columns[name] * columns["|u_h|/||g||"], style, label=name)
        for name, colour in {"LOD": "C1", "LSD": "C4"}.items():
            size.semilogx(contrasts, columns[f"{name}_dim"], ".-", color=colour, label=name)
        relative.set(ylabel="energy error / |u_h|")
        absolute.set(ylabel="energy error / ||g||")
        size.set(ylabel="basis functions", ylim=0)
        for panel in (relative, absolute, size):
            panel.set(xlabel="contrast")
            panel.legend()


def _at_contrast(mesh: Mesh, subdomains: MeshTags, value: float) -> Row:
    A = h_channel(64, value)
    setting = Setting(mesh, subdomains, A, f=A)
    spaces = {name: setting.space(target=1 / 8, **options) for name, options in METHODS.items()}
    norm = setting.energy_norm(setting.u_h)
    return {
        "contrast": value,
        "LOD_dim": spaces["LOD"].dim,
        "LSD_dim": spaces["LSD_minimal"].dim,
        **{name: setting.error(W) / norm for name, W in spaces.items()},
        "|u_h|/||g||": norm / setting.load_norm(),
    }


def error_bound(report: Report) -> None:
    """The error of NLSD with spectral bubbles, on triangular subdomains, under the proven bound.

    The errors of the trace and of the bubbles are orthogonal, so their bounds add in squares.
    """
    mesh, subdomains = acms.refine_with_subdomains(create_unit_square(MPI.COMM_WORLD, 4, 4), 5)
    n = 128
    num_edges = 3
    alpha_stab = 1.5
    A, _ = random_channel(n)
    x, y = centres(n)
    smooth = Setting(mesh, subdomains, A, f=A * np.sin(np.pi * x) * np.sin(np.pi * y))
    rough = Setting(mesh, subdomains, A, f=A * np.random.default_rng(1).normal(size=(n, n)))
    rows: list[Row] = []
    inverses = 2 ** np.arange(2, 8)
    for inverse in inverses.tolist():
        target = 1 / inverse
        W, same = (
            setting.space(alpha_stab=alpha_stab, layers=None, target=target, bubbles="spectral")
            for setting in (smooth, rough)
        )
        rows.append(
            {
                "1/target": inverse,
                "edge_modes": W.num_edge_modes,
                "spectral_bubbles": W.num_bubble_modes,
                "smooth": smooth.error(W) / smooth.load_norm(),
                "rough": rough.error(same) / rough.load_norm(),
                "bound": math.sqrt(num_edges**2 * alpha_stab + 1) * target,
            }
        )

    report.table("Error bound: the error over ||g||, for a smooth g and a rough one", rows)
    with report.figure("NLSD with spectral bubbles") as (panel,):
        for name, style in {"bound": "k--", "smooth": ".-", "rough": ".-"}.items():
            panel.loglog(1 / inverses, [row[name] for row in rows], style, label=name)
        panel.set(xlabel="target / side of the domain", ylabel="energy error / ||g||")
        panel.legend()
