"""Facts that hold for any mesh, degree, partition, coefficient and boundary condition."""

import math

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import meshes
import problems
from checks import assert_galerkin

# Seeded, and without shrinking, which would send the ranks different ways after a failure.
SETTINGS = settings(
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
ELEMENTS = [  # a mesh of n cells or so along each side, and a degree
    (lambda n: meshes.square(2 * n), 1),
    (lambda n: meshes.perforated(n + 8), 1),
    (lambda n: meshes.square(n), 2),
    (lambda n: meshes.square(n), 3),
    (lambda n: meshes.square(2 * n, "quadrilateral"), 1),
    (lambda n: meshes.cube(min(n, 4)), 1),
]
CONDITIONS = {
    "all round": problems.zero_all_round,
    "end to end": problems.end_to_end,
    "part of a side": lambda V: [problems.fixed(V, lambda x: (x[0] < 1e-9) & (x[1] < 0.6), 2.0)],
    "none": lambda V: [],
}


def nearest_of(seeds):
    return lambda x: np.linalg.norm(x[:2].T[:, None] - seeds, axis=2).argmin(axis=1)


@st.composite
def small_problems(draw):
    make_mesh, degree = draw(st.sampled_from(ELEMENTS))
    mesh = make_mesh(draw(st.integers(2, 5)))
    count = draw(st.integers(2, 9))
    seed = draw(st.integers(0, 999))
    conditions = draw(st.sampled_from(list(CONDITIONS)))
    scattered = count * meshes.noise(mesh, seed + 2)
    compact = nearest_of(np.random.default_rng(seed).random((count, 2)))
    problem = problems.rough(
        mesh,
        scattered if draw(st.booleans()) else compact,
        contrast=draw(st.sampled_from([2.0, 1e2, 1e5])),
        seed=seed,
        degree=degree,
        conditions=CONDITIONS[conditions],
    )
    return problem if problem.bcs else problems.floating(problem)


OPTIONS = st.fixed_dictionaries(
    {
        "alpha_stab": st.sampled_from([1.3, 7.0, math.inf]),
        "layers": st.sampled_from([1, 0, 2, None]),
        "target": st.sampled_from([0.3, 0.08]),
        "bubbles": st.sampled_from(["exact", "spectral", "none"]),
    }
)


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("ignore:.*(cannot be trusted|wrong units|adds no function)")
@SETTINGS
@given(problem=small_problems(), options=OPTIONS, scale=st.sampled_from([1e-12, 1e12]))
def test_solutions_are_galerkin_converge_and_do_not_depend_on_units(problem, options, scale):
    W = problem.space(rho=problem.k, **options)
    solver = problem.solver(W)
    assert_galerkin(problem, W, solver.solve())
    error = problem.error(solver.solve())
    assert problem.error(solver.solve(rtol=1e-8, max_it=1000)) < 2e-8

    problem.k.x.array[:] *= scale
    problem.f.x.array[:] *= scale
    scaled = problem.space(rho=problem.k, **options)
    assert problems.counts(scaled) == problems.counts(W)
    assert problem.error(problem.solver(scaled).solve()) == pytest.approx(error, abs=1e-8)
