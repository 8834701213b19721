"""Loads as users give them: linear forms, vectors, arrays, and the columns of matrices."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_acms._base import checks
from dolfinx_acms._base.types import Ints, Reals
from dolfinx_acms._dolfinx import compat, forms
from dolfinx_acms._dolfinx.compiled import CompiledForm

_ONE_LOAD = "a linear form, an assembled PETSc.Vec or dolfinx.la.Vector, or an array"
_SINGLE = (ufl.Form, ufl.ZeroBaseForm, PETSc.Vec, la.Vector)


class SparseLoad(NamedTuple):
    """The entries of a load that are not zero, at dofs that this rank owns."""

    dofs: Ints
    values: Reals


class FormLoad:
    """A linear form, assembled whenever its values are asked for."""

    def __init__(self, form: CompiledForm) -> None:
        self._form = form
        self._size = owned_size(form.space)

    def assemble(self) -> Reals:
        """Return the owned entries. Collective."""
        return self._assemble(self._form.current())

    def assemble_half(self) -> Reals:
        """Return those of every other cell and facet, in which neighbours do not cancel."""
        compiled = self._form.current()
        entities = [rows[::2] for rows in compat.integration_cells(compiled)]
        return self._assemble(self._form.compiler.restrict(compiled, entities))

    def functions(self) -> list[Reals]:
        """Return the owned values of the coefficients that are in the form's own space."""
        fields = compat.fields_of(self._form.current())
        own = [each for each in fields if compat.is_field_in(each, self._form.space)]
        return [each.values.reshape(-1)[: self._size] for each in own]

    def _assemble(self, form: fem.Form) -> Reals:
        team = self._form.compiler.team
        team.agree()
        vector = fem.assemble_vector(form)
        team.agree()
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: self._size]


Load = Reals | SparseLoad | FormLoad
NO_LOAD = SparseLoad(np.empty(0, np.int64), np.empty(0))


def owned_size(space: fem.FunctionSpace) -> int:
    """Return the number of dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def owned_entries(load: Load, size: int) -> Reals:
    """Return a load as a fine vector of this size. Collective."""
    if isinstance(load, FormLoad):
        return load.assemble()
    if isinstance(load, SparseLoad):
        values = np.zeros(size)
        values[load.dofs] = load.values
        return values
    return np.ascontiguousarray(load)


def is_one_load(given: Any) -> bool:
    """Tell a single load from a collection of them."""
    return isinstance(given, _SINGLE) or (isinstance(given, np.ndarray) and given.ndim == 1)


def is_collection(given: Any) -> bool:
    """Tell whether something may be a list of loads. UFL's expressions only look iterable."""
    is_single = is_one_load(given) or isinstance(given, str | ufl.core.expr.Expr)
    return isinstance(given, Iterable) and not is_single


class LoadReader:
    """Checks loads against a fine space. It neither copies nor changes them."""

    def __init__(self, space: fem.FunctionSpace, compiler: forms.Compiler) -> None:
        self._space = space
        self._compiler = compiler
        self._size = owned_size(space)

    def one(self, name: str, given: Any) -> Load:
        """Read a single load."""
        if not isinstance(given, PETSc.Mat):
            return self._agreed(name, [self._read(name, given)])[0]
        columns = self.many(name, given)
        if len(columns) != 1:
            raise ValueError(f"{name} must be one load, not {len(columns)}. Use solve_many.")
        return columns[0]

    def many(self, name: str, given: Any) -> list[Load]:
        """Read a matrix with a load in each column, or a list of loads and such matrices."""
        if isinstance(given, PETSc.Mat):
            given = [given]
        if not is_collection(given):
            raise TypeError(
                f"{name} must be a list of loads or a PETSc.Mat, not {type(given).__name__}."
            )
        loads: list[Load] = []
        for item in given:
            if isinstance(item, PETSc.Mat):
                loads += self._columns(name, item)
            else:
                loads.append(self._read(f"Each of {name}", item))
        return self._agreed(name, loads)

    def _agreed(self, name: str, loads: list[Load]) -> list[Load]:
        kinds = [type(load).__name__ for load in loads]
        self._compiler.team.require_same(**{f"The kinds of {name}": kinds})
        return loads

    def _read(self, name: str, given: Any) -> Load:
        if forms.is_zero(given):
            return NO_LOAD
        if isinstance(given, ufl.Form):
            forms.argument_spaces(name, given, 1)
            forms.check_form(name, given, self._space)
            return FormLoad(CompiledForm(given, self._space, self._compiler))
        if isinstance(given, PETSc.Vec):
            values = given.array_r if given else None
        elif isinstance(given, la.Vector):
            values = given.array[: given.index_map.size_local * given.block_size]
        else:
            checks.instance(name, given, np.ndarray, _ONE_LOAD)
            values = given
        if values is None or values.shape != (self._size,):
            raise ValueError(
                f"{name} must be a vector of the fine space, as assemble_vector returns, or an "
                "array of the entries that the rank owns, without ghosts."
            )
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
        return np.asarray(values, np.float64)

    def _columns(self, name: str, matrix: PETSc.Mat) -> list[Load]:
        if not matrix or not matrix.assembled or matrix.getLocalSize()[0] != self._size:
            raise ValueError(
                f"{name} must be an assembled matrix whose rows are laid out as the fine space."
            )
        if "dense" in matrix.getType():
            return list(matrix.getDenseArray(readonly=True).T)
        try:
            indptr, indices, data = matrix.getValuesCSR()
        except PETSc.Error as error:
            kind = matrix.getType()
            raise ValueError(
                f"{name} must be a dense or AIJ matrix, not of type {kind}."
            ) from error
        columns = csr_array((data, indices, indptr), (self._size, matrix.getSize()[1])).tocsc()
        cuts = columns.indptr
        return [
            SparseLoad(columns.indices[start:stop], columns.data[start:stop])
            for start, stop in pairwise(cuts)
        ]
