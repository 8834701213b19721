"""The workloads, as the other solvers do them."""

from contextlib import closing

import numpy as np

from flows import Values
from peers import Direct, Multigrid, Mumps, Pardiso, make_peer
from references import References, norm, relative_error
from tasks import PLACES, changes
from timing import peak_memory, reset_peak_memory, timed, typical
from trial import Trial
from workloads import BLOCK, WORKLOADS

_ONE_LOAD = ("smooth", "tight", "own-further")


def time_peer(trial: Trial) -> None:
    """Set up the trial's solver once, and take it through the workloads."""
    if trial.solver == "pardiso-partial":
        _partial_solves(trial)
        return
    if trial.solver in ("pyamg", "boomeramg"):
        trial.references().first()  # if it has to be computed, then not within the peak memory
    reset_peak_memory()
    set_up, peer = timed(lambda: make_peer(trial.solver, trial.flow))
    references = trial.references()
    references.matrix = peer.matrix
    if isinstance(peer, Mumps):
        references.mumps = peer
    if isinstance(peer, Multigrid):
        _multigrid(trial, peer, set_up, references)
    else:
        _first_solve(trial, peer, set_up, references)
        _further_loads(trial, peer, references)
        _refactorizations(trial, peer, references)


def _record_memory(trial: Trial) -> None:
    gigabytes = peak_memory()
    trial.record("memory", gigabytes)
    trial.record("own-memory", gigabytes)


def _first_solve(trial: Trial, peer: Direct, set_up: float, references: References) -> None:
    seconds, values = timed(lambda: peer.solve(peer.first_load[None])[0])
    _record_memory(trial)
    error = references.error(values, references.first())
    for workload in ("first", "own"):
        trial.record(workload, set_up + seconds, error)


def _further_loads(trial: Trial, peer: Direct, references: References) -> None:
    loads = references.loads
    if trial.wants(*_ONE_LOAD, "step"):
        smooth = loads.smooth(1)
        seconds, values = typical(lambda: peer.solve(smooth)[0])
        error = references.error(values, references.smooth(0))
        for workload in _ONE_LOAD:
            trial.record(workload, seconds, error)
        trial.record("step", seconds)
    if trial.wants("point"):
        point = loads.point()[None]
        seconds, values = typical(lambda: peer.solve(point)[0])
        trial.record("point", seconds, references.error(values, references.point()))
    if trial.wants("block", "block-tight"):
        block = loads.smooth(BLOCK)
        seconds, rows = timed(lambda: peer.solve(block))
        # A factorization treats all columns alike, so the first and the last stand for them.
        error = max(references.error(rows[j], references.smooth(j)) for j in (0, BLOCK - 1))
        for workload in ("block", "block-tight"):
            trial.record(workload, seconds / BLOCK, error)
    if trial.wants("responses") and isinstance(peer, Mumps):
        _responses(trial, peer, references)


def _responses(trial: Trial, peer: Direct, references: References) -> None:
    wells = references.loads.wells
    some = wells[:, :BLOCK]
    seconds, values = timed(lambda: peer.responses(some, wells))
    exact = references.responses(values if isinstance(peer, Mumps) else None)
    trial.record("responses", seconds / BLOCK, np.abs(values - exact).max() / np.abs(exact).max())


def _partial_solves(trial: Trial) -> None:
    if trial.wants("responses"):
        references = trial.references()
        _responses(trial, Pardiso(trial.flow, "partial", references.loads.wells), references)


def _refactorizations(trial: Trial, peer: Direct, references: References) -> None:
    """Time one change, since the place does not matter. MUMPS goes on, for the references."""
    if not trial.wants("update", "update-all") or not isinstance(peer, Mumps | Pardiso):
        return

    def solve_again() -> Values:
        peer.refactor()
        return peer.solve(peer.first_load[None])[0]

    is_reference = isinstance(peer, Mumps) and not references.has("change-0")
    last = len(PLACES) - 1 + trial.wants("update-all") if is_reference else 0
    with closing(changes(trial.flow)) as numbers:
        for number in numbers:
            seconds, values = timed(solve_again)
            exact = references.after_change(number, values if is_reference else None)
            if number < len(PLACES):
                trial.record("update", seconds, relative_error(peer.matrix, values, exact))
            if number == last:
                break


def _multigrid(trial: Trial, peer: Multigrid, set_up: float, references: References) -> None:
    """Stop each solve at the first iterate that is accurate enough: no real test stops sooner."""

    def iterate(load: Values, exact: Values, workloads: list[str], seconds: float = 0.0) -> None:
        pending = {name: WORKLOADS[name].accuracy or 0.0 for name in workloads if trial.wants(name)}
        size = norm(peer.matrix, exact)
        iterates = peer.iterates(load)
        iterations = 0
        while pending:
            elapsed, values = timed(lambda: next(iterates, None))
            if values is not None:
                seconds += elapsed
                iterations += 1
                error = norm(peer.matrix, values - exact) / size
            for name, accuracy in list(pending.items()):
                if error <= accuracy or values is None:
                    trial.record(name, seconds, error, f"{iterations} iterations")
                    del pending[name]

    loads = references.loads
    iterate(peer.first_load, references.first(), ["first", "own"], set_up)
    _record_memory(trial)
    smooth = [*_ONE_LOAD, "block", "block-tight"]
    if trial.wants(*smooth):
        iterate(loads.smooth(1)[0], references.smooth(0), smooth)
    if trial.wants("point"):
        iterate(loads.point(), references.point(), ["point"])
