"""Judge the channels that the screening set aside, once the scene is known."""

import numpy as np

from ..arrays import Array, power, ratio
from ..findings import Finding
from ..problem import Estimate
from .preparation import Prepared

_MOST_BINS = 96


def judge_suspects(prepared: Prepared, estimate: Estimate) -> tuple[dict[int, Finding], list[int]]:
    """Return the channels that are faulty, with their reasons, and those that turned out sound."""
    bad: dict[int, Finding] = {}
    cleared = []
    has_scene = estimate.source_positions.size > 0 and estimate.solved.any()
    for group in _groups(prepared.twins):
        original = group[int(np.argmax(_agreement(prepared, estimate, group)))] if has_scene else group[0]
        cleared.append(original)
        finding = Finding('duplicate_channel', f'duplicate: it carries the signal of {{channel:{original}}}')
        bad |= {c: finding for c in group if c != original}
    if has_scene and prepared.quiet:
        manifold = prepared.whole.manifold
        steering = estimate.steering(manifold, prepared.whole.frequencies[prepared.bins])
        expected = np.einsum('fn,fnq->q', estimate.source_powers, power(steering))
        expected /= manifold.sensors.sensitivity**2
        # A velocity channel may hear nothing because every source lies across its axis.
        should_hear = expected > 0.1 * np.quantile(expected, 0.9)
        finding = Finding('noise_only', 'dead or noise only: it hears none of the sources')
        bad |= {c: finding for c in prepared.quiet if should_hear[c]}
    return bad, cleared


def _groups(pairs: tuple[tuple[int, int], ...]) -> list[list[int]]:
    groups: list[set[int]] = []
    for pair in pairs:
        touching = [group for group in groups if group & set(pair)]
        groups = [group for group in groups if group not in touching] + [set(pair).union(*touching)]
    return [sorted(group) for group in groups]


def _agreement(prepared: Prepared, estimate: Estimate, group: list[int]) -> Array:
    """Return how well the group's common signal suits the place of each of its channels."""
    whole, others = prepared.whole, prepared.channels
    chosen = np.flatnonzero(estimate.solved)
    chosen = chosen[:: int(np.ceil(len(chosen) / _MOST_BINS))]
    bins = prepared.bins[chosen]
    in_first = slice(None) if estimate.source_takes is None else estimate.source_takes == 0
    steering = estimate.steering(whole.manifold, whole.frequencies[bins], take=0)
    heard = steering[..., others] * estimate.gains[chosen, None] * estimate.source_powers[chosen][:, in_first, None]
    expected = steering[..., group].swapaxes(1, 2) @ heard.conj()
    measured = whole.takes[0].csm[np.ix_(bins, np.array(group), others)]
    norm = np.sqrt(power(measured).sum(axis=2) * power(expected).sum(axis=2))
    return np.abs(ratio((measured * expected.conj()).sum(axis=2), norm).real.sum(axis=0))
