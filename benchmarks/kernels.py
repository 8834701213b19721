"""Time the hand-written kernels beside the nearest library calls, on the data of a real space.

    python benchmarks/kernels.py

It runs on one rank. Where both ways give the same thing, it checks that they agree.
"""

import argparse
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

import dolfinx_acms as acms
from dolfinx_acms._basis.edge_energies import rim_energies
from dolfinx_acms._decomposition.ordering import Ordering
from dolfinx_acms._decomposition.subdomains import find_subdomains
from dolfinx_acms._dolfinx.facets import exterior_facets
from dolfinx_acms._kernels import columns, comparison, copies, dense, edge_blocks, lanes, products
from dolfinx_acms._kernels.measures import measure_level
from dolfinx_acms._model import Model
from dolfinx_acms._operator.interior import Workspace, factor_interior
from dolfinx_acms._space import model_of
from flows import Files, Values, make_flow
from summary import table
from timing import timed, typical

RANDOM = np.random.default_rng(0)


class Pair(NamedTuple):
    """Two ways to do one job."""

    kernel: str
    library: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    are_equal: bool = True
    is_remembered: bool = False  # by the library, so that only its first call counts


def _factorizations(model: Model) -> Iterator[Pair]:
    """Yield the work on the subdomain with the longest rim."""
    each = max(model.basis.operator.substructures, key=lambda each: len(each.rim.dofs))
    matrix, rim = each.matrix.rows, each.rim.dofs
    inside = np.setdiff1d(np.arange(matrix.shape[0]), rim)
    interior = matrix[inside][:, inside].tocsc()
    coupling = matrix[inside][:, rim]

    def superlu() -> Any:
        options = {"SymmetricMode": True}
        return splu(interior, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def by_fronts() -> Values:
        ordering = Ordering(matrix, rim)
        return np.triu(factor_interior(matrix, ordering, Workspace([ordering]))[1])

    def by_solves() -> Values:
        return np.triu(matrix[rim][:, rim] - coupling.T @ superlu().solve(coupling.toarray()))

    yield Pair("`multifrontal`", "SuperLU and its solves", by_fronts, by_solves)
    yield Pair("`multifrontal`", "SuperLU's factor alone", by_fronts, superlu, are_equal=False)

    factor = superlu()
    for count in (1, lanes.WIDTH):
        loads = lanes.aligned_block(matrix.shape[0], count)
        loads[:] = RANDOM.random(loads.shape)

        def sweeps(loads: Values = loads) -> Values:
            values = loads.copy()
            each.interior.forward(values)
            values[rim] = 0.0
            each.interior.backward(values)
            return values[inside]

        def solve(loads: Values = loads) -> Values:
            return factor.solve(loads[inside])

        yield Pair(f"`triangular`, {count} at once", "SuperLU", sweeps, solve)

    schur = each.schur()
    definite = schur + np.diag(schur.diagonal())

    def eliminate() -> Values:
        factored = definite.copy()
        dense.eliminate(factored, definite.diagonal().copy())
        return 1 / factored.diagonal()

    yield Pair("`dense`", "LAPACK", eliminate, lambda: linalg.lapack.dpotrf(definite)[0].diagonal())

    def edge_by_edge() -> Values:
        blocks = []
        for start, stop in pairwise(each.rim.bounds):
            order = np.r_[:start, stop : each.rim.bounds[-1], start:stop]
            root = linalg.cholesky(schur[np.ix_(order, order)], check_finite=False)
            corner = root[start - stop :, start - stop :]
            blocks.append(corner.T @ corner)
        return blocks[-1]

    yield Pair("`complements`", "LAPACK", lambda: rim_energies(each, None).least[-1], edge_by_edge)


def _products(model: Model) -> Iterator[Pair]:
    """Yield the products of an iteration, over the whole skeleton."""
    basis, skeleton = model.basis, model.skeleton
    trace = RANDOM.random((skeleton.size, 1))
    schurs = [(each.schur(), each.rim.trace_rows) for each in basis.operator.substructures]

    def full_blocks() -> Values:
        image = np.zeros_like(trace)
        for schur, places in schurs:
            image[places] += schur @ trace[places]
        return image

    yield Pair("`packed`", "NumPy", lambda: basis.operator.apply_schur(trace), full_blocks)

    traces = basis.traces
    rows = sparse.csr_array(traces.multiply(np.eye(traces.shape[1])))
    coarse = RANDOM.random((traces.shape[1], 1))
    yield Pair(
        "`block_rows`", "SciPy's CSR", lambda: traces.multiply(coarse), lambda: rows @ coarse
    )

    roots = basis.modes.vectors
    edges = skeleton.held_parts(skeleton.parts.is_edge)
    squares = [(roots[edge], skeleton.rows_of(edge)) for edge in edges]

    def in_one_call() -> Values:
        result = np.zeros_like(trace)
        edge_blocks.multiply_gram(roots.heights, roots.starts, roots.values, trace, result)
        return result

    def edge_by_edge() -> Values:
        result = np.zeros_like(trace)
        for root, own in squares:
            result[own] = root.T @ (root @ trace[own])
        return result

    yield Pair("`edge_blocks`", "NumPy", in_one_call, edge_by_edge)

    on_rims = RANDOM.random((len(skeleton.rim_trace_rows), lanes.WIDTH))

    def added(add: Callable[..., None]) -> Values:
        total = np.zeros((skeleton.size, lanes.WIDTH))
        add(total, skeleton.rim_trace_rows, on_rims)
        return total

    yield Pair("`products`", "NumPy", lambda: added(products.add_rows), lambda: added(np.add.at))


def _vector_passes(model: Model) -> Iterator[Pair]:
    """Yield the passes of a solve over the dofs."""
    places = model.skeleton.broken.fine_dofs.astype(np.int32)
    fine = RANDOM.random(model.skeleton.broken.fine_size)
    column = np.empty((len(places), 1))

    def gather() -> Values:
        columns.gather(fine, places, column, 0)
        return column[:, 0]

    yield Pair("`columns`", "NumPy", gather, lambda: fine.take(places))

    weights = model.basis.operator.substructures[0].stiffness
    for count in (1, lanes.WIDTH):
        block = RANDOM.random((len(weights), count))

        def in_one_pass(block: Values = block) -> Values:
            measures = np.zeros((2, block.shape[1]))
            measure_level(block, weights, measures[:1], measures[1:])
            return measures

        def in_turn(block: Values = block) -> Values:
            sizes = np.abs(block)
            return np.array([weights @ sizes / weights.sum(), sizes.max(axis=0)])

        yield Pair(f"`measures`, {count} at once", "NumPy", in_one_pass, in_turn)

    nodes = model.fine.dofmap.list
    new = np.where(fine < 0.99, fine, 0.0)

    def changed_cells() -> NDArray[np.bool_]:
        changed = np.zeros(len(nodes), bool)
        comparison.cells_that_differ(new[:, None], fine[:, None], nodes, changed)
        return changed

    yield Pair("`comparison`", "NumPy", changed_cells, lambda: (new != fine)[nodes].any(axis=1))


def _mesh_passes(model: Model) -> Iterator[Pair]:
    """Yield the passes of a build over the cells."""
    space, team = model.fine, model.team
    nodes, size = space.dofmap.list, space.dofmap.index_map.size_local
    of_cell, count = model.skeleton.subdomains.of_cell, len(model.skeleton.rims)
    yield Pair(
        "`copies`",
        "NumPy",
        lambda: len(copies.copy_nodes(nodes, of_cell, size, count)[1]),
        lambda: len(np.unique(of_cell[:, None] * np.int64(size) + nodes, return_inverse=True)[0]),
    )

    def from_topology() -> int:
        topology = space.mesh.topology
        topology.create_connectivity(topology.dim - 1, topology.dim)
        return len(mesh.exterior_facet_indices(topology))

    def from_keys() -> int:
        return len(exterior_facets(team, space.mesh)[0])

    yield Pair("`facet_keys`", "DOLFINx", from_keys, from_topology, is_remembered=True)
    yield Pair(
        "`geometry`, `planes`",
        "`graph_subdomains`",
        lambda: find_subdomains(team, space, None),
        lambda: find_subdomains(team, space, count),
        are_equal=False,
    )


def _row(pair: Pair) -> list[str]:
    pair.ours()  # compiles it
    ours, found = typical(pair.ours)
    theirs, expected = (timed if pair.is_remembered else typical)(pair.theirs)
    if pair.are_equal:
        tolerance = 1e-6 * np.abs(expected).max()
        np.testing.assert_allclose(found, expected, atol=tolerance, err_msg=pair.kernel)
    milliseconds = [f"{1e3 * seconds:.3g}" for seconds in (ours, theirs)]
    return [pair.kernel, pair.library, *milliseconds, f"{ours / theirs:.2g}"]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, default=768, help="along each side of the square")
    flow = make_flow(f"channels-{parser.parse_args().cells}", Files())
    if MPI.COMM_WORLD.size > 1:
        parser.error("run it on one rank")
    model = model_of(acms.ACMSSpace(flow.a, bcs=flow.bcs))
    groups = (_factorizations, _products, _vector_passes, _mesh_passes)
    with threadpool_limits(1):
        rows = [_row(pair) for group in groups for pair in group(model)]
    print(table(["Kernel", "Library", "Ours, ms", "Its, ms", "Ratio"], rows))


if __name__ == "__main__":
    main()
