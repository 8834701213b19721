"""How much do the grains of a sandstone slow diffusion through its pores? From a scan to a tensor.

The demo makes its own scan, of overlapping grains that are flattened in z, and saves it as ImageJ
would. For a scan of your own, start at `read_permeability`. The command gives the same numbers:

    dolfinx-acms results/scan.tif --labels 0=1 255=0
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import tifffile
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt

import dolfinx_acms as acms

comm = MPI.COMM_WORLD
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", type=Path, default="results", help="default: results")
output = parser.parse_args().output
output.mkdir(parents=True, exist_ok=True)

# The scan [z, y, x]: 0 in the pores and 255 in the grains, in voxels of 2 micrometres.
if comm.rank == 0:
    is_centre = np.random.default_rng(0).random((36, 68, 68)) < 0.004
    is_grain = distance_transform_edt(~is_centre, sampling=(1.6, 1, 1))[6:-6, 6:-6, 6:-6] < 4.7
    header = {"axes": "ZYX", "spacing": 2, "unit": "um"}
    image = 255 * is_grain.astype(np.uint8)
    tifffile.imwrite(
        output / "scan.tif", image, imagej=True, resolution=(0.5, 0.5), metadata=header
    )
comm.barrier()

# Only the pores conduct, so only they are meshed. They reach all six sides of the scan.
scan = acms.read_permeability(output / "scan.tif", labels={0: 1.0, 255: 0.0})
domain, k = scan.to_mesh(comm)


def flux(gradient: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    return ufl.elem_mult(k, gradient)


# As in a laboratory: a drop between two opposite sides, with the other four sealed.
result = acms.homogenize(flux, domain, element=("Lagrange", 1), boundary="sealed")

is_pore = scan.values[..., 0] > 0
porosity = is_pore.mean()
if comm.rank == 0:
    print(f"Porosity  {porosity:.4f}\n")
    print("axis  D / D of the fluid  tortuosity factor  Bruggeman's, for spheres")
    for axis, entry in zip("xyz", np.diag(result.tensor), strict=True):
        print(f"{axis:>4}{entry:20.5f}{porosity / entry:19.3f}{porosity**-0.5:26.3f}")

# The flux under the drop along x, at the midpoint of each pore voxel, gathered into an array.
Q = fem.functionspace(domain, ("DG", 0))
along_x = flux(ufl.grad(result.fields[0]))
magnitude = fem.Function(Q)
midpoint = Q.ufl_element().basix_element.points
magnitude.interpolate(fem.Expression(ufl.sqrt(ufl.inner(along_x, along_x)), midpoint))
owned = Q.dofmap.index_map.size_local
places = Q.tabulate_dof_coordinates()[:owned]
voxels = comm.allreduce(np.histogramdd(places, scan.edges, weights=magnitude.x.array[:owned])[0].T)

figure = Figure(figsize=(9, 3.8), layout="constrained")
left, right = figure.subplots(1, 2, subplot_kw={"xlabel": "x, µm", "ylabel": "y, µm", "aspect": 1})
figure.suptitle("The flux under a unit gradient along x")
left.set(title="In the middle slice; grains are grey", facecolor="0.8")
right.set(title="Mean over z")
x, y, _ = scan.edges
middle = np.where(is_pore, voxels, np.nan)[len(voxels) // 2]
figure.colorbar(left.pcolormesh(x, y, middle, cmap="inferno", vmin=0))
figure.colorbar(right.pcolormesh(x, y, voxels.mean(axis=0), cmap="inferno", vmin=0))
if comm.rank == 0:
    figure.savefig(output / "porous_scan.png", dpi=90)
    print(f"\nWrote scan.tif and porous_scan.png to {output}")
