"""Source modes against a dense transcription of their definition, and when a space gets them."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from numpy.testing import assert_allclose

import dolfinx_acms as acms
import meshes
import problems
from dense_method import DenseMethod
from problems import everywhere, gathered, rough, vector

WELLS = [(0.15, 0.2), (0.55, 0.8)]


class DenseWithSources(DenseMethod):
    """`loads` are columns, and `thresholds` has the least singular value to keep for each."""

    def __init__(self, problem, loads, thresholds, layers):
        super().__init__(problem, layers=0)
        # With no layers nothing is corrected, so these are the shapes that the eigenmodes give.
        shapes = self.vertex_functions
        lifting = self._lifting

        unseen = [dropped.T @ self.T.T @ loads for dropped in self.dropped]
        typical = np.sqrt(np.mean([np.sum(c**2, axis=0) for c in unseen], axis=0))
        is_seen = typical > 1e-12 * typical.max()
        self.num_source_modes = 0
        for edge, c in enumerate(unseen):
            directions, sizes, _ = np.linalg.svd(c[:, is_seen] / (typical * thresholds)[is_seen])
            count = np.count_nonzero(sizes > 1)
            rotated = self.dropped[edge] @ directions
            self.kept[edge] = np.hstack([self.kept[edge], rotated[:, :count]])
            self.dropped[edge] = rotated[:, count:]
            self.num_source_modes += count

        corrected = self.T @ (np.eye(len(self.K)) - self._corrector(layers))
        self.vertex_functions = corrected @ shapes
        self.edge_functions = corrected @ self._columns(self.kept)
        self._lifting = corrected @ lifting


def smooth_loads(V):
    """Return 1 and each centred coordinate of the unit square, in the cells and on the boundary."""
    profile = fem.Function(fem.functionspace(V.mesh, ("Lagrange", 1)))
    x = profile.function_space.tabulate_dof_coordinates()
    columns = []
    for measure in (ufl.dx, ufl.ds):
        for profile.x.array[:] in (1.0, 2 * x[:, 0] - 1, 2 * x[:, 1] - 1):
            form = profile * ufl.TestFunction(profile.function_space) * measure(degree=1)
            columns.append(np.kron(gathered(vector(form))[:, None], np.eye(V.dofmap.bs)))
    return np.hstack(columns)


CASES = {
    "boxes": lambda comm: rough(meshes.square(15, comm=comm), contrast=10),
    "holes": lambda comm: rough(meshes.perforated(14, comm), meshes.slanted, contrast=10),
    "elastic": lambda comm: rough(
        meshes.square(12, comm=comm), lambda x: meshes.boxes(x, 2), 10, problems.elasticity
    ),
}


@cache
def twins(case):
    return CASES[case](MPI.COMM_WORLD), CASES[case](MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("case", "kinds", "layers"),
    [
        ("boxes", "given", 1),
        ("boxes", "smooth", 0),
        ("holes", "given and smooth", 1),
        ("elastic", "given", 1),
        ("elastic", "smooth", 1),
    ],
)
@pytest.mark.ranks(2)
def test_source_modes_and_the_solution_are_the_dense_ones(case, kinds, layers):
    problem, alone = twins(case)
    sources, columns, thresholds = [], [], []
    if "given" in kinds:
        sources += [problem.L, acms.point_loads(problem.V, WELLS)]
        columns += [gathered(vector(alone.L)), *gathered(acms.point_loads(alone.V, WELLS)).T]
        thresholds += [0.01] * len(columns)
    if "smooth" in kinds:
        sources += ["smooth"]
        columns += list(smooth_loads(alone.V).T)
        thresholds += [0.01] * (len(columns) - len(thresholds))
    reference = DenseWithSources(alone, np.transpose(columns), np.array(thresholds), layers)
    W = problem.space(sources=sources, layers=layers)
    assert W.num_source_modes == reference.num_source_modes > 0
    assert [W.num_modes(e) for e in range(W.num_edges)] == [k.shape[1] for k in reference.kept]
    assert problems.counts(W) == reference.counts
    expected = reference.everywhere(reference.solve())
    u = problem.solver(W).solve()
    assert_allclose(everywhere(u), expected, rtol=0, atol=1e-7 * abs(expected).max())


@pytest.mark.parametrize("has_mass", [False, True])
def test_without_localization_a_load_among_the_sources_is_solved_almost_exactly(has_mass):
    problem = rough(meshes.square(24), conditions=problems.zero_all_round)
    if has_mass:
        u, v = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V)
        problem = problem.but(a=problem.a + 100 * problem.k * u * v * ufl.dx, bcs=[])
    plain = problem.space(layers=None)
    told = problem.space(layers=None, sources=problem.L)
    assert told.dim - plain.dim == told.num_source_modes <= told.num_edges
    assert problem.error(problem.solver(told).solve()) < 1e-8
    assert problem.error(problem.solver(plain).solve()) > 1e-2


def test_a_local_load_adds_modes_on_its_own_edges_only_and_a_zero_one_adds_none():
    problem = rough(meshes.square(24))
    well = acms.point_loads(problem.V, [(0.5, 0.5)])
    assert problem.space(sources=well).num_source_modes == 4
    assert problem.space(sources=[well, well]).num_source_modes == 4
    problem.f.x.array[:] = 0
    assert problem.space(sources=problem.L).num_source_modes == 0


def test_a_space_expects_smooth_loads_only_if_the_papers_options_have_their_defaults():
    problem = rough(meshes.square(32))

    def count(*subdomains, **options):
        return acms.ACMSSpace(problem.a, *subdomains, bcs=problem.bcs, **options).num_source_modes

    assert count() == count(sources="smooth") == count(alpha_stab=1.5, layers=0) > 0
    assert count(problem.subdomains, sources=["smooth"]) > 0
    assert count(problem.subdomains) == count(4) == 0
    assert count(alpha_stab=2.0) == count(target=1.0) == count(sources=()) == 0
