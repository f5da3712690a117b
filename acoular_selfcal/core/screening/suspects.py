"""Judge the channels that the screening set aside, once the scene is known."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, power, ratio
from ..findings import Finding, channel_list
from ..model.priors import AUDIBLE
from ..problem import Estimate
from .channels import Twins, silent_finding
from .preparation import Prepared

_MOST_BINS = 96
#: The signal must suit every other place this much less than one, for that to be called its origin. A sensor's own
#: errors of phase cost less.
_DECISIVE = 0.9
#: This quantile stands for the loudest channels, so that no single one does.
_LOUDEST = 0.9


def judge_suspects(prepared: Prepared, estimate: Estimate) -> tuple[dict[int, Finding], list[int]]:
    """Return the channels that are faulty, with their reasons, and those that turned out sound."""
    bad: dict[int, Finding] = {}
    cleared = []
    has_scene = estimate.source_positions.size > 0 and estimate.solved.any()
    for twins in prepared.twins:
        where = prepared.screened.in_takes(twins.takes)
        agreement = _agreement(prepared, estimate, twins) if has_scene else np.zeros(len(twins.channels))
        second, best = np.argsort(agreement)[-2:]
        if agreement[second] < _DECISIVE * agreement[best]:
            cleared.append(twins.channels[best])
            text = f'duplicate: it carries the signal of {{channel:{cleared[-1]}}}{where}. Check the routing.'
            bad |= {c: Finding('duplicate_channel', text) for c in twins.channels if c != cleared[-1]}
            continue
        for channel in twins.channels:
            others = channel_list([other for other in twins.channels if other != channel])
            text = (
                f'duplicate: it carries the same signal as {others}{where}, and the recording does not show which is '
                'the original. Check the routing, by tapping the microphones.'
            )
            bad[channel] = Finding('duplicate_channel', text)
    for channel, levels in prepared.unheard.items() if has_scene else ():
        due = {take: level for take, level in levels.items() if _expected(prepared, estimate, take)[channel] > AUDIBLE}
        if due:
            bad[channel] = silent_finding(prepared.screened.in_takes(due), max(due.values()))
    return bad, cleared


def _sources(prepared: Prepared, estimate: Estimate, take: int) -> tuple[Array, Array, Array]:
    """Return some solved bins, and in them the transfer functions (F, N, Q) and powers (F, N) of a take's sources."""
    chosen = np.flatnonzero(estimate.solved)
    chosen = chosen[:: int(np.ceil(len(chosen) / _MOST_BINS))]
    takes = np.zeros(estimate.source_positions.shape[1]) if estimate.source_takes is None else estimate.source_takes
    powers, whole = estimate.source_powers[chosen][:, takes == take], prepared.whole
    if not powers.size:
        return chosen, np.zeros((len(chosen), 0, whole.manifold.sensors.count)), powers
    # Displacements belong to the channels that the solver saw.
    stated = replace(estimate, displacements=None)
    return chosen, stated.steering(whole.manifold, whole.frequencies[prepared.bins[chosen]], take), powers


def _expected(prepared: Prepared, estimate: Estimate, take: int) -> Array:
    """Return the power that a take's sources give each channel, over that of the loudest ones."""
    _, steering, powers = _sources(prepared, estimate, take)
    expected = np.einsum('fn,fnq->q', powers, power(steering)) / prepared.whole.manifold.sensors.sensitivity**2
    return ratio(expected, np.quantile(expected, _LOUDEST))


def _agreement(prepared: Prepared, estimate: Estimate, twins: Twins) -> Array:
    """Return how well the common signal suits the place of each of the channels, from 0 to 1."""
    group, others, matches = np.array(twins.channels), prepared.channels, []
    for take in twins.takes:
        chosen, steering, powers = _sources(prepared, estimate, take)
        heard = steering[..., others] * estimate.gains[chosen, None] * powers[..., None]
        expected = steering[..., group].swapaxes(1, 2) @ heard.conj()
        measured = prepared.whole.takes[take].csm[np.ix_(prepared.bins[chosen], group, others)]
        norm = np.sqrt(power(measured).sum(axis=2) * power(expected).sum(axis=2))
        matches.append(ratio((measured * expected.conj()).sum(axis=2), norm))
    # The sensor's own phase is unknown: a constant for one take, and any for each bin that several takes share.
    pooled = np.mean(matches, axis=0)
    constant = np.abs(pooled.mean(axis=0))
    return constant if len(matches) == 1 else (constant + np.abs(pooled).mean(axis=0)) / 2
