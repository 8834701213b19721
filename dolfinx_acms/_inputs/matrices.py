"""The assembly of a bilinear form that couples no dofs of different owners."""

from collections.abc import Iterator
from contextlib import contextmanager

import dolfinx.fem.petsc
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_acms._base.temporary import temporary
from dolfinx_acms._parallel.team import Team


@contextmanager
def owned_block(team: Team, space: fem.FunctionSpace, form: fem.Form) -> Iterator[PETSc.Mat]:
    """Assemble a form, and lend its owned rows and columns as a sequential matrix."""
    dofmap = space.dofmap
    team.agree()
    if dofmap.index_map_bs > 1:
        with temporary(dolfinx.fem.petsc.create_matrix(form)) as matrix:
            dolfinx.fem.petsc.assemble_matrix(matrix, form)
            team.agree()
            matrix.assemble()
            yield matrix.getDiagonalBlock()
        return
    # Scalar entries go into DOLFINx's own rows three times as fast as into PETSc's.
    rows, size = fem.create_matrix(form), dofmap.index_map.size_local
    fem.assemble_matrix(rows, form)
    team.agree()
    rows.scatter_reverse()
    indptr = rows.indptr[: size + 1].astype(PETSc.IntType)
    csr = indptr, rows.indices[: indptr[-1]].astype(PETSc.IntType), rows.data[: indptr[-1]]
    with temporary(PETSc.Mat().createAIJWithArrays(size, csr, comm=PETSc.COMM_SELF)) as matrix:
        yield matrix
