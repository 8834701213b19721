"""What the paper proves, on rough media, with every constant computed apart from the package.

Loads have ||g|| = 1. The bounds are tested on the worst load that the power method finds.
"""

import math
from functools import partial

import numpy as np
import pytest
import scipy.linalg

from rough_media import EDGES_OF, Medium, lane, noise, schur, streaks, tensors

# The theorems hold however many modes the mass term adds.
pytestmark = pytest.mark.filterwarnings("ignore:.*rho.*target:UserWarning")

FIELDS = [(noise, 1e2), (noise, 1e8), (tensors, 1e2), (tensors, 1e8), (streaks, 1e8), (lane, 1e8)]
CASES = [(shape, *field, rho) for shape in EDGES_OF for field in FIELDS for rho in ("1", "A")]
ROUNDING = 1e-6  # relative: eps times the contrast, times the fine mesh's condition number


def _name(case):
    return "{}-{.__name__}-{:.0e}-rho={}".format(*case)


@pytest.fixture(scope="module", params=CASES, ids=_name)
def medium(request):
    """3 x 3 coarse squares, whole or halved, with 7 dofs on each edge."""
    return Medium(*request.param)


@pytest.fixture(scope="module", params=CASES, ids=_name)
def wide_medium(request):
    """7 x 7 coarse squares, whole or halved, so that patches have room to grow."""
    return Medium(*request.param, coarse=7, levels=2)


def poincare_constant(medium):
    """c H: the most that ||T mu|| / |T mu| reaches in a subdomain, for mu = 0 at the vertices."""
    squares = []
    for t in medium.subdomains:
        energy, extension = schur(t.stiffness, t.on_edges, t.interior)
        squares.append(scipy.linalg.eigvalsh(extension.T @ t.mass @ extension, energy)[-1])
    return math.sqrt(max(squares))


def test_nlod_is_exact_at_the_vertices(medium):
    load = medium.random_load()
    u_h = medium.fine_solution(load)
    error = abs(u_h - medium.solver(alpha_stab=math.inf, layers=None)(load)) / abs(u_h).max()
    assert error[medium.vertices].max() < ROUNDING
    assert error[medium.on_edges].max() > 1000 * ROUNDING


def test_the_error_of_nlod_is_at_most_c_h(medium):
    error = medium.worst_error(medium.solver(alpha_stab=math.inf, layers=None))
    assert error <= poincare_constant(medium)


@pytest.mark.parametrize("shape", EDGES_OF)
def test_c_and_the_error_of_nlod_grow_with_the_contrast(shape):
    mild, sharp = (Medium(shape, lane, contrast, "A") for contrast in (1e2, 1e8))
    assert poincare_constant(sharp) > 100 * poincare_constant(mild)
    errors = [m.worst_error(m.solver(alpha_stab=math.inf, layers=None)) for m in (mild, sharp)]
    assert errors[1] > 100 * errors[0]


def test_the_error_of_nlsd_lies_in_the_fine_scale_space(medium):
    load = medium.random_load()
    alpha_stab = 1.5
    u_h = medium.fine_solution(load)
    error = u_h - medium.solver(alpha_stab=alpha_stab, layers=None, target=medium.size)(load)
    tiny = ROUNDING * medium.norm(u_h)
    assert medium.norm(error) > 100 * tiny

    assert abs(error[medium.vertices]).max() < ROUNDING * abs(u_h).max()
    harmonic = schur(medium.K.toarray(), ~medium.interior, medium.interior)[1]
    assert medium.norm(error - harmonic @ error[~medium.interior]) < tiny
    # A mode with psi' Sh psi = 1 can be continued with an energy of 1 / alpha.
    along_kept_modes = [
        (np.sqrt(abs(inverses)) * (modes.T @ stiff @ error[dofs]))[inverses <= 1 / alpha_stab]
        for dofs, stiff, inverses, modes in medium.edge_problems(medium.size)
    ]
    assert abs(np.concatenate(along_kept_modes)).max() < tiny


@pytest.mark.parametrize(("alpha_stab", "fraction"), [(1.5, 1), (4.0, 1 / 8)])
def test_the_error_of_nlsd_is_bounded_whatever_the_contrast(medium, alpha_stab, fraction):
    target = fraction * medium.size
    error = medium.worst_error(medium.solver(alpha_stab=alpha_stab, layers=None, target=target))
    assert error <= medium.num_sides * math.sqrt(alpha_stab) * target


def test_spectral_bubbles_miss_at_most_the_target_in_each_subdomain(medium):
    target = medium.size / 16
    exact, spectral = (
        medium.solver(layers=None, target=target, bubbles=kind) for kind in ("exact", "spectral")
    )
    g = medium.rng.normal(size=len(medium.x))
    for _ in range(6):  # the power method, in all subdomains at once
        missed = exact(medium.M @ g) - spectral(medium.M @ g)
        for tag, t in enumerate(medium.subdomains):
            bound = target * math.sqrt(g[t.dofs] @ t.mass @ g[t.dofs])
            assert medium.norm(missed, medium.tags.values == tag) <= bound
        g = missed / abs(missed).max() + 1e-3 * medium.rng.normal(size=len(g))


def corrector_tails(medium, tag, mu, solve):
    """The share of the energy of P^K mu outside the patches T_1(K), T_2(K), ... that leave any.

    Without localization, the error for a load is the projection of its fine solution onto the
    fine scales. For the load a_K(mu, .) that is the corrector.
    """
    load = medium.stiffness_on(medium.tags.values == tag) @ mu
    corrector = medium.fine_solution(load) - solve(load)
    touching = medium.members @ medium.members.T
    patch = np.arange(len(touching)) == tag
    tails = []
    while not patch.all():
        tails.append(medium.norm(corrector, ~patch[medium.tags.values]) ** 2)
        patch = touching @ patch
    return np.array(tails) / medium.norm(corrector) ** 2


def test_correctors_decay_at_the_proven_rate(wide_medium):
    medium = wide_medium
    alpha_stab = 2.0
    solve = medium.solver(alpha_stab=alpha_stab, layers=None, target=medium.size)
    for tag in range(0, len(medium.members), 13):
        tails = corrector_tails(medium, tag, medium.rng.normal(size=len(medium.x)), solve)
        j = np.arange(len(tails))
        assert (tails <= np.exp(-((j + 1) // 2) / (1 + medium.num_sides**2 * alpha_stab))).all()
        assert tails[3] < 1e-3  # the proven rate is so slow that it would hide a fault


@pytest.mark.parametrize("shape", EDGES_OF)
def test_without_edge_modes_the_decay_depends_on_the_contrast(shape):
    def tail(contrast, alpha_stab):
        medium = Medium(shape, partial(lane, reach=0.5), contrast, "1", coarse=7, levels=3)
        solve = medium.solver(alpha_stab=alpha_stab, layers=None)
        mu = medium.x[:, 0]
        on_the_lane = medium.members[:, np.linalg.norm(medium.x - (0.2, 0.5), axis=1).argmin()]
        return corrector_tails(medium, on_the_lane.argmax(), mu, solve)[3]

    assert tail(1e8, math.inf) > 100 * tail(1.0, math.inf)
    assert tail(1e8, math.inf) > 100 * tail(1e8, 2.0)


def distances_to_unlocalized(medium, **options):
    """How far the solutions for 1, 2 and 3 layers are from that for None, relative to it."""
    load = medium.unit_load(np.ones(len(medium.x)))
    limit, *localized = (medium.solver(layers=k, **options)(load) for k in (None, 1, 2, 3))
    return np.array([medium.norm(u - limit) for u in localized]) / medium.norm(limit)


def test_lsd_tends_to_nlsd_exponentially(wide_medium):
    distances = distances_to_unlocalized(wide_medium, alpha_stab=2.0, target=wide_medium.size)
    assert (distances[1:] < np.maximum(distances[:-1] / 2, ROUNDING)).all()


@pytest.mark.parametrize("shape", EDGES_OF)
@pytest.mark.parametrize("field", [noise, streaks, tensors])
def test_lod_tends_to_nlod_exponentially_at_low_contrast(shape, field):
    medium = Medium(shape, field, 10.0, "1", coarse=7, levels=2)
    distances = distances_to_unlocalized(medium, alpha_stab=math.inf, vertex_functions="linear")
    assert (distances[1:] < distances[:-1] / 2).all()
