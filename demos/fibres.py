"""How stiff is epoxy with glass fibres, across the fibres? A periodic cell, meshed by Gmsh.

The fibres stand in a hexagonal array, whose cell is a rhombus. `homogenize` gives its stiffness in
plane strain, which must lie between the mean of the compliances (Reuss) and that of the
stiffnesses (Voigt).
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
from dolfinx import fem, io
from matplotlib.figure import Figure
from ufl import Identity, grad, sym, tr

import dolfinx_acms as acms
from dolfinx_acms import plot

if dolfinx.__version__.startswith("0.9."):
    from dolfinx.io.gmshio import model_to_mesh
else:
    from dolfinx.io.gmsh import model_to_mesh

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="results", help="default: results")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)

# Epoxy, then glass.
YOUNG, POISSON = np.array([3.5, 72.0]), np.array([0.35, 0.22])  # GPa
MU = YOUNG / (2 * (1 + POISSON))
LAMBDA = 2 * MU * POISSON / (1 - 2 * POISSON)
PERIODS = np.array([(1.0, 0.0), (0.5, np.sqrt(3) / 2)])


def rhombus(fraction: float) -> tuple[dolfinx.mesh.Mesh, dolfinx.mesh.MeshTags]:
    """Return a mesh of the cell, with a fibre that fills this fraction, and the materials."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    if comm.rank == 0:
        occ = gmsh.model.occ
        first, second = PERIODS
        corners = [occ.addPoint(*x, 0) for x in (0 * first, first, first + second, second)]
        bottom, right, top, left = (occ.addLine(corners[i], corners[(i + 1) % 4]) for i in range(4))
        radius = np.sqrt(fraction * np.linalg.det(PERIODS) / np.pi)
        rim = occ.addCurveLoop([occ.addCircle(*(first + second) / 2, 0, radius)])
        epoxy = occ.addPlaneSurface([occ.addCurveLoop([bottom, right, top, left]), rim])
        glass = occ.addPlaneSurface([rim])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [epoxy], 1)
        gmsh.model.addPhysicalGroup(2, [glass], 2)
        # Each side gets the nodes of the opposite one, moved by a period.
        for copy, original, period in ((right, left, first), (top, bottom, second)):
            shift = np.eye(4)
            shift[:2, 3] = period
            gmsh.model.mesh.setPeriodic(1, [copy], [original], shift.ravel())
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.03)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.generate(2)
    domain, materials = model_to_mesh(gmsh.model, comm, 0, gdim=2)[:2]
    gmsh.finalize()
    return domain, materials


def stress(g: Any) -> Any:
    """Hooke's law, for the gradient of a displacement."""
    return 2 * mu * sym(g) + lmbda * tr(g) * Identity(2)


rows = []
for fraction in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6):
    domain, materials = rhombus(fraction)
    per_cell = fem.functionspace(domain, ("DG", 0))
    mu, lmbda = fem.Function(per_cell), fem.Function(per_cell)
    mu.x.array[materials.indices] = MU[materials.values - 1]
    lmbda.x.array[materials.indices] = LAMBDA[materials.values - 1]

    result = acms.homogenize(stress, domain, element=("Lagrange", 2, (2,)), periods=PERIODS)

    shares = np.array([1 - fraction, fraction])
    rows.append([fraction, 1 / (shares @ (1 / MU)), result.voigt[2, 2], shares @ MU])

if comm.rank == 0:
    print("Shear modulus across the fibres, GPa\n  fraction     Reuss  computed     Voigt")
    print("\n".join("".join(f"{value:10.3f}" for value in row) for row in rows))
    print(f"\nWith {fraction:.0%} of fibres:\n{result}")

# The last field is the displacement under a unit shear strain.
sheared = result.fields[2]
shear_stress = fem.Function(fem.functionspace(domain, ("DG", 1)))
points = shear_stress.function_space.element.basix_element.points
shear_stress.interpolate(fem.Expression(stress(grad(sheared))[0, 1], points))

figure = Figure(figsize=(9, 3), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(3, 2))
left.set_title("Shear stress under a unit shear strain, GPa")
plot.field(shear_stress, ax=left)
if comm.rank == 0:
    fractions, reuss, computed, voigt = np.transpose(rows)
    right.plot(fractions, voigt, "--", label="Voigt")
    right.plot(fractions, computed, "o-", label="Computed")
    right.plot(fractions, reuss, ":", label="Reuss")
    right.set(xlabel="Fraction of fibres", title="Shear modulus, GPa", yscale="log")
    right.set_yticks([2, 5, 10, 20], ["2", "5", "10", "20"])
    right.minorticks_off()
    right.legend(frameon=False, loc="upper left")
    figure.savefig(output / "fibres.png", dpi=90)

sheared.name = "displacement"
with io.VTKFile(comm, output / "fibres.pvd", "w") as file:
    file.write_function([sheared])
if comm.rank == 0:
    print(f"Wrote fibres.png and fibres.pvd to {output}")
