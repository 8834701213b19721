"""With no options, any ordinary problem gets a right answer or a warning. The draws are seeded."""

import os

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from ufl import Identity, div, dot, dx, grad, inner, sym

import dolfinx_acms as acms
import meshes
from direct import Direct, owned, sparse, whole
from problems import fixed, function, gathered, side, vector
from spies import warnings_given

pytestmark = pytest.mark.ranks(2, 3)

SEEDS = range(int(os.environ.get("ACMS_SEEDS", "10")))
BODIES = [("triangle", False), ("triangle", True), ("hexahedron", False)]
SIDES = {2: [1, 2, 3, 7, 24, 40, 56], 3: [1, 2, 5, 12, 14]}
SUPPORTS = ["dirichlet", "mass", "robin", "penalty", "nitsche"]


class Draw:
    """A body held in some of five ways. All its data are relative to the constant `offset`."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        cell, self.is_elastic = BODIES[rng.choice(3, p=[0.5, 0.35, 0.15])]
        tdim = 2 if cell == "triangle" else 3
        self.n = int(rng.choice(SIDES[tdim]))
        self.mesh = mesh = (meshes.square if tdim == 2 else meshes.cube)(self.n, cell)
        self.V = fem.functionspace(mesh, ("Lagrange", 1, (2,) if self.is_elastic else ()))
        self.supports = {SUPPORTS[seed % 5], *np.compress(rng.random(5) < 0.25, SUPPORTS)}
        self.unit = 10 ** rng.uniform(-12, 6)
        self.contrast = 10.0 ** rng.choice([0, 2, 4, 6])
        rock = self.unit * self.contrast ** rng.random((min(self.n, 10),) * tdim)
        self.k = acms.cell_field(mesh, rock)
        self.offset = rng.choice([0, 300, -1e4, 1e7]) * rng.uniform(0.5, 1, self.V.dofmap.bs)
        self.level = fem.Function(self.V)  # the data, offset included
        self.ambient = fem.Function(self.V)
        self._make_forms()
        self.bcs = [fixed(self.V, side(0, 0), self.level)] if "dirichlet" in self.supports else []
        self._make_sources(rng.choice(["none", "uniform", "rough", "flux", "point"]))
        self.shift(0 * self.offset)

    def _constant(self, support, value):
        return fem.Constant(self.mesh, float(value * (support in self.supports)))

    def _flux(self, u):
        if self.is_elastic:
            return self.k * (2 * sym(grad(u)) + div(u) * Identity(2))
        return self.k * grad(u)

    def _make_forms(self):
        mesh, rng = self.mesh, self.rng
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        fdim = mesh.topology.dim - 1
        places = [side(0, 1), side(1, 0), side(1, 1)]
        facets = [dmesh.locate_entities_boundary(mesh, fdim, where) for where in places]
        marks = np.repeat([1, 2, 3], [len(each) for each in facets]).astype(np.int32)
        order = np.argsort(np.concatenate(facets))
        tags = dmesh.meshtags(mesh, fdim, np.concatenate(facets)[order], marks[order])
        ds = ufl.Measure("ds", mesh, subdomain_data=tags)

        self.f, self.g = fem.Function(self.V), fem.Function(self.V)
        self.a = inner(self._flux(u), grad(v)) * dx
        self.L = inner(self.f, v) * dx + inner(self.g, v) * ds
        if self.supports == {"dirichlet"}:
            return
        mass = self._constant("mass", self.unit * 10 ** rng.uniform(-2, 5))
        robin = self._constant("robin", self.unit * 10 ** rng.uniform(-1, 5))
        penalty = self._constant("penalty", self.unit * self.contrast * 10 ** rng.uniform(6, 14))
        nitsche = self._constant("nitsche", 1)
        stabilization = fem.Constant(mesh, 40.0 * self.n) * self.k
        normal = ufl.FacetNormal(mesh)

        def pull_towards(w, ambient):
            weak = inner(w, stabilization * v - dot(self._flux(v), normal))
            terms = mass * inner(ambient, v) * dx + robin * inner(ambient, v) * ds(1)
            return terms + penalty * inner(w, v) * ds(2) + nitsche * weak * ds(3)

        self.a += pull_towards(u, u) - nitsche * inner(dot(self._flux(u), normal), v) * ds(3)
        self.L += pull_towards(self.level, self.ambient)

    def _make_sources(self, kind):
        V, rng = self.V, self.rng
        x = V.tabulate_dof_coordinates()
        waves = x @ rng.uniform(-4, 4, (3, V.dofmap.bs))
        self._profile = np.sin(waves + 1).ravel()
        self._surroundings = np.cos(waves).ravel()
        strength = self.unit * self.contrast**0.5 * 10 ** rng.uniform(-1, 2)
        shapes = {"uniform": 1.0, "rough": np.sin(37 * waves).ravel()}
        self.f.x.array[:] = strength * shapes.get(kind, 0.0)
        self.g.x.array[:] = strength * (kind == "flux") * self._surroundings
        point = sparse(acms.point_loads(V, [rng.random(self.mesh.geometry.dim)]))
        self.well = strength * (kind == "point") * point.toarray()[:, 0]
        self.kind = kind
        self.container = rng.choice(["form", "PETSc", "DOLFINx", "array"])

    def shift(self, offset):
        """Set the constant in all data. Return it as a whole vector."""
        constant = function(self.V, np.resize(offset, len(self._profile)))
        self.level.x.array[:] = self._profile + constant.x.array
        self.ambient.x.array[:] = self._surroundings + constant.x.array
        return whole(constant)

    def entries(self):
        return gathered(vector(self.L)) + self.well

    def load(self):
        """Return the load as one of the things that `solve` takes."""
        if self.container == "form" and not self.well.any():
            return self.L
        values = owned(self.V, self.entries())
        holder = fem.Function(self.V)
        holder.x.array[: len(values)] = values
        containers = {"PETSc": holder.x.petsc_vec.copy(), "DOLFINx": holder.x}
        return containers.get(self.container, values)

    def __repr__(self):
        return (
            f"{self.mesh.topology.cell_name()} n={self.n} elastic={self.is_elastic} {self.kind} "
            f"{sorted(map(str, self.supports))} contrast={self.contrast:g} offset={self.offset}"
        )


def solved(problem, draw):
    with warnings_given() as warnings:
        u = problem.solve(load=draw.load())
    return whole(u), " ".join(warnings)


def fine_solution(draw):
    """Solve about the solution's mean: rounding in the matrix acts on a large one like a mass."""
    rough = Direct(draw.a, draw.bcs).solve(draw.entries())
    mean = draw.shift(-rough.reshape(-1, draw.V.dofmap.bs).mean(axis=0) * (not draw.bcs))
    return Direct(draw.a, draw.bcs).solve(draw.entries()) - mean


@pytest.mark.parametrize("seed", SEEDS)
def test_any_problem_is_solved_well_or_warns_and_an_offset_only_shifts_it(seed):
    draw = Draw(seed)
    direct = Direct(draw.a, draw.bcs)
    exact = fine_solution(draw)
    offset = draw.shift(draw.offset)

    u, warnings = solved(acms.LinearProblem(draw.a, draw.L, bcs=draw.bcs), draw)
    error = direct.error(u, exact, offset)
    assert error < 3e-6 or "rounding" in warnings, draw
    assert error < 1e-3, draw  # no warning excuses more, at these contrasts and offsets
    assert not warnings or draw.contrast * abs(draw.offset).max() > 1e6, (draw, warnings)

    one_shot = acms.LinearProblem(draw.a, draw.L, space=acms.ACMSSpace(draw.a, bcs=draw.bcs))
    shifted, warnings = solved(one_shot, draw)
    assert direct.error(shifted, exact, offset) < 0.1 or "warn_above" in warnings, draw
    draw.shift(0 * draw.offset)
    unshifted, _ = solved(one_shot, draw)
    tolerance = 1e-9 * abs(exact).max() + 1e-12 * abs(offset).max()
    assert abs(shifted - offset - unshifted).max() < tolerance, draw
