"""The errors of time steps do not add up. Seeded loops run beside DOLFINx with a direct solver."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_acms as acms
import meshes
from drop_in import diffusion, direct, fix, in_cells, peak, square, within
from spies import warnings_given


class Loop:
    """Heat flows through a rough body with soft regions, while things happen to it."""

    def __init__(self, seed, steps, cells):
        self.seed, self.steps = seed, steps
        random = np.random.default_rng(seed)
        self.V, self.trial, self.test = square(cells)
        self.soft = within(random.uniform(0.3, 0.7, 2), random.uniform(0.15, 0.3))
        self.contrast = 10 ** random.choice([2.0, 6.0, 9.0, 12.0])
        self.dt = 10 ** random.uniform(-8, 3)
        self.offset = random.choice([0.0, 300.0])
        self.is_steady = random.random() < 0.5
        self.stores_less = random.random() < 0.3  # where it is soft

    def run(self, make, jitter=0.0):
        """Return u - offset before the first step and after each. `make` gives the problem."""
        V, u, v = self.V, self.trial, self.test
        random = np.random.default_rng(self.seed + 1000)
        is_soft = in_cells(V, self.soft).x.array > 0
        k, mass, source = (in_cells(V, 0.0) for _ in range(3))
        rough = 10 ** meshes.noise(V.mesh, self.seed) * (1 + jitter * meshes.noise(V.mesh, 1))
        k.x.array[:] = rough * np.where(is_soft, 0.1 / self.contrast, 0.1)
        old = fem.Function(V)
        old.x.array[:] = self.offset
        a = mass * u * v * ufl.dx + diffusion(k, u, v)
        L = (mass * old + source) * v * ufl.dx
        bcs = [fix(V, self.offset + self.is_steady), fix(V, self.offset, 0, 1)]
        if self.is_steady:
            old.x.array[:] = direct(a, L, bcs=bcs).solve().x.array
        mass.x.array[:] = np.where(is_soft & self.stores_less, 1e-6, 1.0) / self.dt

        def heat_the_soft_region():
            source.x.array[is_soft] = (
                (1 + mass.x.array[is_soft] * self.dt) * strength / self.contrast
            )

        def heat_a_little():
            source.x.array[:] += 1e-3 * strength * meshes.noise(V.mesh, 2)

        def raise_the_inlet():
            bcs[0] = fix(V, self.offset + self.is_steady + 1e-2 * strength)

        def hold_another_side():
            bcs.append(fix(V, self.offset, 1, 0))

        def change_the_coefficient():
            k.x.array[meshes.noise(V.mesh, 3) < 0.3] *= strength

        def insulate_a_region():
            k.x.array[in_cells(V, within((0.2, 0.8), 0.12)).x.array > 0] = 0.0

        starts = [heat_the_soft_region, heat_a_little, raise_the_inlet]
        others = [hold_another_side, change_the_coefficient, insulate_a_region]
        events = {int(random.integers(1, self.steps)): random.choice(starts + others) for _ in "ab"}
        events[int(random.integers(2))] = random.choice(starts)
        problem = make(a, L, bcs=bcs)
        states = [old.x.array - self.offset]
        for step in range(self.steps):
            if step in events:
                strength = 10 ** random.uniform(-2, 2)
                events[step]()
            old.x.array[:] = problem.solve().x.array
            states.append(old.x.array - self.offset)
        return np.array(states)


def assert_follows(loop, make):
    exact = loop.run(direct)
    with warnings_given() as warnings:
        states = loop.run(make)
    # The direct solver loses the last digits of the offset, a few at each step.
    allowed = 1e-3 * peak(exact - exact[0]) + 1e-5 * peak(exact) + 1e-14 * loop.steps * loop.offset
    if not warnings:
        assert peak(states - exact) <= allowed
        return
    assert all("rounding floor" in text for text in warnings)
    doubts = np.abs(loop.run(direct, jitter=1e-15) - exact)
    assert any(peak(doubt) > 1e-8 * peak(u) for doubt, u in zip(doubts, exact, strict=True))


class Anew:
    """A program that makes its problem in every step."""

    def __init__(self, a, L, bcs):
        self.solve = lambda: acms.LinearProblem(a, L, bcs=bcs).solve()


class InASpace:
    """A program with a space of its own, which it builds again for other conditions."""

    def __init__(self, a, L, bcs):
        self.forms, self.bcs, self.count = (a, L), bcs, 0

    def solve(self):
        if self.count != len(self.bcs):
            self.count = len(self.bcs)
            W = acms.ACMSSpace(self.forms[0], 9, bcs=self.bcs)
            self.problem = acms.LinearProblem(*self.forms, space=W, bcs=self.bcs, rtol=1e-6)
        self.problem.space.update()
        return self.problem.solve()


@pytest.mark.parametrize("seed", range(16))
def test_a_loop_follows_the_direct_solver(seed):
    assert_follows(Loop(seed, steps=12, cells=40), acms.LinearProblem)


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("make", [acms.LinearProblem, Anew, InASpace])
def test_a_loop_follows_it_however_it_is_written(make):
    assert_follows(Loop(100, steps=6, cells=36), make)


@pytest.mark.parametrize("seed", [202, 203])
def test_a_thousand_steps_are_no_further_off(seed):
    assert_follows(Loop(seed, steps=1000, cells=28), acms.LinearProblem)
