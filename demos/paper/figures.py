"""Pictures of the spaces on the H-shaped channel: the paper's Figures 1-2, and the edge modes."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from matplotlib.axes import Axes

from dolfinx_acms import plot
from report import Report, Row
from setting import Setting, edge_near, h_channel, squares

CENTRE = (0.5, 0.5)
ACROSS_A_LEG = (3 / 16, 3 / 8)  # the middles of two edges
IN_THE_OPEN = (1 / 2, 3 / 16)


def _plain_channel(contrast: float) -> Setting:
    return Setting(*squares(64, 8), A=h_channel(64, contrast), f=np.ones((1, 1)))


def figures_1_2(report: Report) -> None:
    """The basis function of the central vertex, without edge modes and with them."""
    setting = _plain_channel(100)
    nlod = setting.space(alpha_stab=math.inf, layers=None)
    nlsd = setting.space(alpha_stab=1.5, layers=None, target=1 / 8)
    slow = nlod.vertex_function(CENTRE)
    fast = nlsd.vertex_function(CENTRE)

    rows: list[Row] = [
        {
            "distance/H": k,
            "NLOD": _largest_beyond(slow, k / 8),
            "NLSD": _largest_beyond(fast, k / 8),
        }
        for k in range(4)
    ]
    report.table("Figures 1-2: the largest magnitude at a distance from the vertex or more", rows)
    titles = "Coefficient A", "Figure 1: |vertex function|, NLOD", "Figure 2: the same, NLSD"
    with report.figure(*titles) as panels:
        plot.field(setting.A, nlod, log=True, ax=panels[0])
        plot.basis_function(slow, nlod, ax=panels[1])
        plot.basis_function(fast, nlsd, ax=panels[2])
        for panel in panels:
            panel.set(xlabel="x", ylabel="y")
        for panel in panels[1:]:
            for picture in panel.collections[:1]:  # on rank 0
                picture.set_clim(1e-6, 1)  # one scale, so that the two can be compared


def _largest_beyond(u: fem.Function, radius: float) -> float:
    """Return the largest magnitude outside the open square of that radius about the centre."""
    distances = abs(u.function_space.tabulate_dof_coordinates()[:, :2] - CENTRE).max(axis=1)
    outside = u.x.array[distances > radius - 1e-12]
    return MPI.COMM_WORLD.allreduce(float(abs(outside).max(initial=0)), MPI.MAX)


def edge_modes(report: Report) -> None:
    """Where a space keeps modes, the eigenvalues that decide it, and one such mode."""
    W = _plain_channel(1e4).space(alpha_stab=2)
    across_a_leg = edge_near(W, *ACROSS_A_LEG)
    in_the_open = edge_near(W, *IN_THE_OPEN)
    mode = W.edge_function(across_a_leg, 0)
    titles = (
        "Modes kept on each edge",
        "Eigenvalues of two edges",
        f"|Basis function| of edge {across_a_leg}'s mode",
    )
    with report.figure(*titles) as panels:
        plot.modes_per_edge(W, ax=panels[0])
        _shade_channel(panels[0])
        _name_edge(panels[0], across_a_leg, ACROSS_A_LEG)
        _name_edge(panels[0], in_the_open, IN_THE_OPEN)
        plot.eigenvalues(W, [across_a_leg, in_the_open], ax=panels[1])
        plot.basis_function(mode, W, ax=panels[2])
        for panel in (panels[0], panels[2]):
            panel.set(xlabel="x", ylabel="y")


def _shade_channel(panel: Axes) -> None:
    is_channel = h_channel(64) > 1
    panel.imshow(is_channel, cmap="Blues", vmax=4, origin="lower", extent=(0, 1, 0, 1))
    panel.text(0.5, 0.8, "Blue: the channel", ha="center", color="C0")


def _name_edge(panel: Axes, edge: int, middle: tuple[float, float]) -> None:
    label_at = (middle[0] + 0.15, middle[1] - 0.1)
    panel.annotate(f"edge {edge}", middle, label_at, arrowprops={"arrowstyle": "->"})
