"""The unit gradients or strains, in their order, and the tensor that they give."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dolfinx_acms._base.types import Reals

_VOIGT = {
    2: [(0, 0), (1, 1), (0, 1)],
    3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)],
}
_UNSEEN = 5e-7  # off the diagonal, what is below the printed digits of the diagonal is shown as 0


def unit_gradients(space: fem.FunctionSpace) -> Reals:
    """Return G as [load, component, axis]. A shear strain has a half on each side."""
    dim = space.mesh.geometry.dim
    unit = np.eye(dim)
    if not space.value_shape:
        return unit[:, None]
    halves = np.array([np.outer(unit[i], unit[j]) / 2 for i, j in _VOIGT[dim]])
    return halves + halves.transpose(0, 2, 1)


@dataclass(frozen=True, eq=False, repr=False)
class EffectiveProperties:
    """What `homogenize` returns, where its attributes are described."""

    _matrix: Reals
    fields: list[fem.Function]
    boundary: str

    @property
    def _is_elastic(self) -> bool:
        return bool(self.fields[0].ufl_shape)

    @property
    def tensor(self) -> NDArray[np.float64]:
        """The effective tensor, with two indices, or four in elasticity."""
        if not self._is_elastic:
            return self._matrix.copy()
        [dim] = self.fields[0].ufl_shape
        place = np.empty((dim, dim), int)
        for number, (i, j) in enumerate(_VOIGT[dim]):
            place[i, j] = place[j, i] = number
        return self._matrix[place[:, :, None, None], place]

    @property
    def voigt(self) -> NDArray[np.float64]:
        """The stiffness as a matrix, for engineering shear strains."""
        if not self._is_elastic:
            raise AttributeError("voigt is for elasticity. For a scalar unknown, read tensor.")
        return self._matrix.copy()

    def __repr__(self) -> str:
        dim = self.fields[0].function_space.mesh.geometry.dim
        names = list("xyz"[:dim])
        if self._is_elastic:
            names = [names[i] + names[j] for i, j in _VOIGT[dim]]
        roots = np.sqrt(np.diag(self._matrix))
        shown = np.where(np.abs(self._matrix) > _UNSEEN * np.outer(roots, roots), self._matrix, 0.0)
        title = "stiffness (Voigt)" if self._is_elastic else "tensor"
        lines = [f"Effective {title}, boundary={self.boundary!r}"]
        lines.append("  " + "".join(f"{name:>13}" for name in names))
        for name, row in zip(names, shown, strict=True):
            lines.append(f"{name:>2}" + "".join(f"{value:13.6g}" for value in row))
        return "\n".join(lines)
