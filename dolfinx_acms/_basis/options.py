"""The options of the method, checked."""

import math
from dataclasses import dataclass

from dolfinx_acms._base import checks


@dataclass(frozen=True)
class Options:
    """What `ACMSSpace` was asked for; see there."""

    alpha_stab: float
    layers: int | None
    target: float | None
    bubbles: str
    vertex_functions: str
    lost_smooth_sources: bool = False  # `sources` was None, and other options made that none
    sweeps_lines: bool = False  # whether the iteration couples faces and lines, in 3D

    def __post_init__(self) -> None:
        checks.above("alpha_stab", self.alpha_stab, 1, finite=False)
        if self.layers is not None:
            checks.integer("layers", self.layers, 0)
        if self.target is not None:
            checks.above("target", self.target, 0)
        checks.choice("bubbles", self.bubbles, ("exact", "spectral", "none"))
        checks.choice("vertex_functions", self.vertex_functions, ("minimal", "nodal", "linear"))
        if self.bubbles == "spectral" and self.target is None:
            raise ValueError('bubbles="spectral" needs a target, which says how many to keep.')

    @property
    def method(self) -> str:
        """The paper's name for the method."""
        localized = "LOD" if math.isinf(self.alpha_stab) else "LSD"
        return f"N{localized}" if self.layers is None else localized

    @property
    def spans_constants(self) -> bool:
        """Whether the basis and the lift reproduce all functions of zero energy."""
        return self.layers is None or self.vertex_functions == "minimal"

    @property
    def takes_springs(self) -> bool:
        """Whether a free piece moves freely in the basis, so that a spring changes no solution."""
        return self.layers is None or self.vertex_functions != "nodal"
