"""The three kinds of bubbles, against dense eigenproblems and against one another."""

import numpy as np
import pytest
import scipy.linalg

from rough_media import EDGES_OF, Medium, streaks, tensors
from setting import Setting, random_channel, squares


@pytest.fixture(scope="module", params=EDGES_OF)
def medium(request):
    return Medium(request.param, streaks, 1e4, "A")


def dense_bubbles(medium, load, cutoff):
    """Return the load's bubble in the local modes below a cutoff, and the number of those."""
    bubble = np.zeros(len(load))
    count = 0
    for t in medium.subdomains:
        inside = np.ix_(t.interior, t.interior)
        dofs = t.dofs[t.interior]
        values, modes = scipy.linalg.eigh(t.stiffness[inside], t.mass[inside])
        values, modes = values[values < cutoff], modes[:, values < cutoff]
        bubble[dofs], count = modes @ (load[dofs] @ modes / values), count + len(values)
    return bubble, count


@pytest.mark.parametrize("layers", [0, 1, None])
@pytest.mark.parametrize("kind", ["exact", "spectral"])
def test_bubbles_add_the_local_modes_to_the_solution_without_any(medium, kind, layers):
    load = medium.random_load()
    target = 1 / 24
    bubble, _ = dense_bubbles(medium, load, np.inf if kind == "exact" else target**-2)
    u, bare = (medium.solver(bubbles=b, layers=layers, target=target)(load) for b in (kind, "none"))
    assert medium.norm(u - bare - bubble) < 1e-9 * medium.norm(bubble)


@pytest.mark.filterwarnings("ignore:.*rho.*target:UserWarning")
@pytest.mark.parametrize("target", [1, 1 / 20, 1 / 60, 1e-6])
@pytest.mark.parametrize("shape", EDGES_OF)
def test_every_local_mode_below_the_cutoff_joins_the_basis(shape, target):
    medium = Medium(shape, tensors, 10.0, "1")
    W = medium.space(bubbles="spectral", target=target)
    assert W.num_bubble_modes == dense_bubbles(medium, medium.random_load(), target**-2)[1]
    assert W.dim == W.num_vertex_functions + W.num_edge_modes + W.num_bubble_modes


def test_large_subdomains_get_their_repeated_modes_too():
    """961 dofs inside each, and A = 1: many eigenvalues come in close pairs."""
    medium = Medium("squares", streaks, 1.0, "1", coarse=2, levels=5)
    load = medium.random_load()
    target = 1 / 30
    bubble, count = dense_bubbles(medium, load, target**-2)
    assert medium.space(bubbles="spectral", target=target).num_bubble_modes == count > 40
    u, bare = (medium.solver(bubbles=kind, target=target)(load) for kind in ("spectral", "none"))
    assert medium.norm(u - bare - bubble) < 1e-8 * medium.norm(bubble)


@pytest.mark.parametrize("kind", ["exact", "none"])
def test_only_spectral_bubbles_count_towards_dim(medium, kind):
    W = medium.space(bubbles=kind, target=1 / 24)
    assert (W.num_bubble_modes, W.dim) == (0, W.num_vertex_functions + W.num_edge_modes)


def test_without_bubbles_the_solution_is_harmonic_in_each_subdomain(medium):
    u = medium.solver(bubbles="none")(medium.random_load())
    assert (abs(medium.K @ u) < 1e-11 * (abs(medium.K) @ abs(u)))[medium.interior].all()


@pytest.mark.ranks(2)
def test_the_errors_of_the_trace_and_of_the_bubbles_add_in_squares():
    setting = Setting(*squares(32, 4), *random_channel(32))
    for kind in ("spectral", "none"):
        exact, other = (setting.space(bubbles=b, target=1 / 24) for b in ("exact", kind))
        missed = setting.energy_norm(setting.solve(exact), less=setting.solve(other))
        assert missed > setting.error(exact)
        assert setting.error(other) == pytest.approx(np.hypot(missed, setting.error(exact)), 1e-8)
