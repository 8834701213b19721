"""How much water flows through a layer of channelled rock?

Solves -div(k grad p) = 0 in a multiscale space, with p = 1 on the lower side, p = 0 on the upper
and the other two closed, and compares the answer with the fine solution.

    mpirun -n 2 python demos/darcy.py
    mpirun -n 2 python demos/darcy.py --permeability spe_perm.dat --layer 68 --rtol 1e-8
"""

import sys
from pathlib import Path
from time import perf_counter
from typing import NoReturn

from ufl import grad, inner, sqrt

import dolfinx_acms as acms
from dolfinx_acms import plot
from fields import channels
from permeability import PermeabilityError, read_layer
from reservoir import Reservoir
from support import (
    FineSolver,
    cell_values,
    comm,
    command_line,
    energy,
    panels,
    relative_error,
    save_for_paraview,
    save_picture,
    say,
)


def stop(message: object) -> NoReturn:
    """Leave with one line of explanation. All ranks call this."""
    sys.exit(f"darcy.py: {message}" if comm.rank == 0 else 1)


parser = command_line(__doc__)
parser.add_argument(
    "--permeability", type=Path, metavar="FILE", help=".npy, a text or CSV table, or spe_perm.dat"
)
parser.add_argument("--layer", type=int, metavar="N", help="the layer of FILE, counted from 1")
parser.add_argument("--rtol", type=float, help="iterate to this relative error in the energy norm")
options = parser.parse_args()
if options.layer is not None and options.permeability is None:
    stop("--layer needs --permeability")
if options.rtol is not None and not 0 < options.rtol < 1:
    stop("--rtol must be between 0 and 1")

# Rank 0 reads, and hands on either the field or the reason why there is none.
field = reason = None
if comm.rank == 0:
    try:
        path = options.permeability
        field = channels((320, 320)) if path is None else read_layer(path, options.layer)
    except PermeabilityError as error:
        reason = str(error)
field, reason = comm.bcast((field, reason))
if reason:
    stop(reason)

rock = Reservoir(field)
say(f"Permeability from {field.min():.3g} to {field.max():.3g}")
say("{1} x {0} cells over a domain of {2:g} x {3:g}\n".format(*field.shape, *rock.size))

start = perf_counter()
try:
    W = acms.ACMSSpace(rock.a, rock.subdomains(), bcs=rock.bcs)
    built = perf_counter()
    say(W)
    problem = acms.LinearProblem(rock.a, rock.L, space=W)
    p = problem.solve(rtol=options.rtol)
except (ValueError, acms.ConvergenceError) as error:
    stop(error)
solved = perf_counter()
p_fine = FineSolver(rock.a, rock.bcs).solve(rock.L)
compared = perf_counter()
estimate = problem.estimate_error()

# Under a pressure drop of 1, the flow rate equals the dissipated energy a(p, p).
say(f"""
Flow rate            {energy(rock.a, p):.8g}
Flow rate, fine      {energy(rock.a, p_fine):.8g}
Estimated error      {estimate.relative:.5g}
True error           {relative_error(rock.a, p, p_fine):.5g}
Iterations           {problem.iterations}

Seconds, with the compiling of forms and kernels on a first run:
Build the space      {built - start:.2f}
Solve in it          {solved - built:.2f}
Fine solve (MUMPS)   {compared - solved:.2f}
""")

speed = cell_values(rock.k * sqrt(inner(grad(p), grad(p))), rock.k.function_space)
figure, axes = panels("Permeability and subdomains", "Pressure", "Speed of the flow")
plot.field(rock.k, W, log=True, ax=axes[0])
plot.field(p, ax=axes[1])
plot.field(speed, log=True, ax=axes[2])
save_picture(figure, options.output / "darcy.png")
save_for_paraview(
    options.output / "darcy.pvd", pressure=p, permeability=rock.k, indicators=estimate.indicators
)
