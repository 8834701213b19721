"""Tables 1-4 of the paper, each beside the published values. Errors are absolute energy norms."""

import numpy as np

import published
from report import Report, Row
from setting import Setting, edge_near, random_channel, squares


def table_1(report: Report) -> None:
    """Eigenvalues of an edge far from the boundary, for A = 1, with and without the mass term."""
    rows: list[Row] = []
    for ratio, paper in published.TABLE_1.items():
        setting = Setting(*squares(8 * ratio, 8), A=np.ones((1, 1)), f=np.ones((1, 1)))
        spaces = [setting.space(target=target, layers=0) for target in (None, 1 / 8)]
        plain, with_mass = (W.edge_eigenvalues(edge_near(W, 1 / 2, 7 / 16)) for W in spaces)
        rows += [
            {
                "H/h": ratio,
                "i": i + 1,
                "paper": alpha,
                "no_target": plain[i],
                "target_H": with_mass[i],
            }
            for i, alpha in enumerate(paper)
        ]
    report.table("Table 1: the largest eigenvalues of an edge", rows, digits=".4f")


def table_2(report: Report) -> None:
    """NLSD against the target precision, and what spectral bubbles miss of the exact ones."""
    setting = Setting(*squares(64, 8), *random_channel(64))
    rows: list[Row] = []
    for inverse, (paper_modes, paper_error) in published.TABLE_2.items():
        exact, spectral = (
            setting.space(alpha_stab=1.5, layers=None, target=1 / inverse, bubbles=bubbles)
            for bubbles in ("exact", "spectral")
        )
        missed = setting.energy_norm(setting.solve(exact), less=setting.solve(spectral))
        rows.append(
            {
                "1/target": inverse,
                "edge_modes": exact.num_edge_modes,
                "paper_modes": paper_modes,
                "error": setting.error(exact),
                "paper_error": paper_error,
                "spectral_bubbles": spectral.num_bubble_modes,
                "bubble_error": missed,
            }
        )
    report.table(_title("Table 2: NLSD, alpha_stab = 1.5", setting), rows)


def table_3(report: Report) -> None:
    """NLSD against the threshold for edge modes."""
    setting = Setting(*squares(64, 8), *random_channel(64))
    rows: list[Row] = []
    for alpha_stab, (paper_modes, paper_error) in published.TABLE_3.items():
        W = setting.space(alpha_stab=alpha_stab, layers=None, target=1 / 8)
        rows.append(
            {
                "alpha_stab": alpha_stab,
                "edge_modes": W.num_edge_modes,
                "paper_modes": paper_modes,
                "error": setting.error(W),
                "paper_error": paper_error,
            }
        )
    report.table(_title("Table 3: NLSD, target = 1/8", setting), rows)


def table_4(report: Report) -> None:
    """LSD against the size of the patches, with the paper's vertex functions and with ours."""
    setting = Setting(*squares(256, 16), *random_channel(256))
    rows: list[Row] = []
    for alpha_stab, (paper_modes, paper_errors) in published.TABLE_4.items():
        for layers, paper_error in enumerate(paper_errors):
            nodal, minimal = (
                setting.space(
                    alpha_stab=alpha_stab, layers=layers, target=1 / 16, vertex_functions=v
                )
                for v in ("nodal", "minimal")
            )
            rows.append(
                {
                    "alpha_stab": alpha_stab,
                    "edge_modes": nodal.num_edge_modes,
                    "paper_modes": paper_modes,
                    "layers": layers,
                    "paper_j": layers - 1,
                    "paper_error": paper_error,
                    "nodal_error": setting.error(nodal),
                    "minimal_error": setting.error(minimal),
                }
            )
    report.table(_title("Table 4: LSD, target = 1/16", setting), rows)


def _title(subject: str, setting: Setting) -> str:
    return f"{subject}; errors in the energy norm; |u_h| = {setting.energy_norm(setting.u_h):.6g}"
