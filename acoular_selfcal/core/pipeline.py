"""The steps around every estimator: screening before it; reference, gaps, misfit and maps after it."""

from dataclasses import replace
from typing import Any

import numpy as np

from .arrays import Array
from .findings import Finding, with_takes
from .problem import Estimate, Problem, Solver, no_estimate
from .screening.preparation import Prepared, prepare
from .screening.suspects import judge_suspects
from .tabulation import tabulate
from .work import Work

#: One bad channel can hide another, such as its partner in a swap. So a solver may name channels this many times.
_NAMING_ROUNDS = 2


def calibrate(problem: Problem, solver: Solver, bins: Array) -> dict[str, Any]:
    """Calibrate from the given bins of the problem, and return the fields of a calibration for all its bins."""
    prepared = prepare(replace(problem, work=Work()), np.asarray(bins, dtype=int))
    estimate = _solve(prepared, solver, may_name_channels=True)
    for rounds_left in reversed(range(_NAMING_ROUNDS)):
        if not estimate.bad_channels:
            break
        # Solved again without them, so that they influence no other channel.
        prepared = prepared.without(estimate.bad_channels)
        estimate = _solve(prepared, solver, may_name_channels=rounds_left > 0)
    prepared, estimate = _settle_suspects(prepared, estimate, solver)
    fields = tabulate(prepared, estimate)
    # Takes that were left out keep their numbers.
    places = prepared.screened.places
    findings = [with_takes(finding, places) for finding in fields['findings']]
    return fields | {'source_takes': np.array(places)[fields['source_takes']], 'findings': findings}


def _solve(prepared: Prepared, solver: Solver, may_name_channels: bool = False) -> Estimate:
    if prepared.obstacle():
        return no_estimate(prepared.problem())
    wiring = prepared.whole.manifold.sensors.positions, prepared.channels
    estimate = solver(replace(prepared.problem(), may_name_channels=may_name_channels, wiring=wiring))
    valid = (np.isfinite(estimate.gains) & (estimate.gains != 0)).all(axis=1)
    estimate = replace(estimate, gains=np.where(valid[:, None], estimate.gains, 1), solved=estimate.solved & valid)
    if not estimate.solved.any() and not estimate.doubts:
        return replace(estimate, doubts=(Finding('unsolved', 'No bin could be solved, so nothing is corrected.'),))
    return estimate


def _settle_suspects(prepared: Prepared, estimate: Estimate, solver: Solver) -> tuple[Prepared, Estimate]:
    """Name the channels that were set aside and that the scene convicts, and solve again with those it clears."""
    if not prepared.twins and not prepared.unheard:
        return prepared, estimate
    bad, cleared = judge_suspects(prepared, estimate)
    prepared = replace(prepared, bad={**prepared.bad, **bad}, twins=(), quiet=prepared.quiet - set(bad))
    channels = np.setdiff1d(np.union1d(prepared.channels, cleared), list(bad)).astype(int)
    if not np.array_equal(channels, prepared.channels):
        prepared = replace(prepared, channels=channels)
        estimate = _solve(prepared, solver)
    return prepared, estimate
