"""The run of the command, and its errors and warnings: one line each, from one rank."""

import re
import sys
import warnings
from collections.abc import Sequence

from mpi4py import MPI

from dolfinx_acms._base.errors import ConvergenceError, printable
from dolfinx_acms._command import output, report
from dolfinx_acms._command.flags import PROGRAM, FlagError, Flags, parse
from dolfinx_acms._command.memory import require_room
from dolfinx_acms._command.solution import solve
from dolfinx_acms._command.specimen import read_specimen
from dolfinx_acms._parallel.team import Team, team_of

ARGUMENT = re.compile(r"\b([Gg]ive|leave out) (shape|name|spacing)\b")  # of `read_grid`


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status, the same on all ranks: 1 for a fault of the run, 2 for a flag's."""
    team = team_of(MPI.COMM_WORLD)
    try:
        flags = parse(sys.argv[1:] if arguments is None else arguments)
        with warnings.catch_warnings(), team.guard():
            warnings.showwarning = lambda message, *_, **__: _tell(team, f"warning: {message}")
            _run(team, flags)
    except FlagError as error:
        _tell(team, f"{error}; see --help")
        return 2
    except OSError as error:
        _tell(team, f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except MemoryError:
        _tell(team, "ran out of memory; crop or coarsen the grid, or use more machines")
    except (ConvergenceError, ImportError, UserWarning, ValueError) as error:
        _tell(team, str(error))
    else:
        return 0
    return 1


def _run(team: Team, flags: Flags) -> None:
    specimen = read_specimen(flags)
    require_room(team, specimen, flags)
    if flags.output is not None:
        output.prepare(flags.output)
    solution = solve(team, specimen, flags)
    if team.rank == 0:
        spell = report.as_json if flags.json else report.as_table
        print(spell(specimen, solution.properties, flags), flush=True)
    if flags.output is not None:
        output.write(team, specimen, solution, flags.file.absolute().name, flags.output)
        if team.rank == 0 and not flags.json:
            print(printable(f"Wrote {output.PICTURE} and {output.FIELDS} to {flags.output}"))


def _tell(team: Team, message: str) -> None:
    if team.rank == 0:
        line = printable(ARGUMENT.sub(r"\1 --\2", message))
        print(f"{PROGRAM}: {line}", file=sys.stderr, flush=True)
