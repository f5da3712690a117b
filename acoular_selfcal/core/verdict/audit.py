"""Name the channels whose signal belongs to another place than their own."""

import numpy as np

from ..arrays import Array, adjoint, diagonals, power, ratio, robust_variance
from ..findings import Finding
from ..fit.alignment import sample_time
from ..fit.state import Fit
from ..limits import ORDINARY_DELAY

_MOST_BINS = 24
#: Where the typical channel of a few bins misses by more than this share, some pair suits a swap by chance.
_LOOSE = 0.1


def late_samples(fit: Fit) -> Array:
    """Return how many samples each channel is later than the typical one."""
    return (fit.delays - np.median(fit.delays)) / sample_time(fit.bands[0].problem)


def misplaced_channels(fit: Fit) -> dict[int, Finding]:
    """Return swapped pairs, and single channels that the sources do not explain, each with its reason."""
    size = fit.logs.shape[1]
    if size < 6:
        return {}
    late = late_samples(fit)
    delayed = np.abs(late) > max(4 * np.sqrt(robust_variance(late)), 0.5)
    everyone = np.arange(size)
    mismatch = _compare(fit, everyone, everyone, everyone)[0]
    typical = float(np.median(mismatch))
    strange = mismatch > max(0.02, 4 * typical)
    suspects = np.flatnonzero(delayed | strange)
    if not len(suspects) or strange.sum() > size / 3 or (typical > _LOOSE and not fit.is_broadband):
        return {}

    named: dict[int, Finding] = {}
    remedy = 'exchange their cables, or their places in the geometry'
    trusted = np.setdiff1d(everyone, suspects)
    if len(trusted) >= 3:
        # A channel's partner need not be a suspect itself: its signal may happen to suit its place, too.
        channels, places = np.repeat(suspects, size), np.tile(everyone, len(suspects))
        there = [part.reshape(-1, size) for part in _compare(fit, channels, places, trusted)]
        back = [part.reshape(-1, size) for part in _compare(fit, places, channels, trusted)]
        own_mismatch, own_match = _compare(fit, everyone, everyone, trusted)
        for row, channel in enumerate(suspects):
            match = np.minimum(there[1][row], back[1][row])
            other = int(np.argmax(match))
            pair = [int(channel), other]
            suits = match[other] > max(0.6 * np.median(own_match[trusted]), own_match[pair].mean() + 0.02)
            better = own_mismatch[pair].sum() - there[0][row, other] - back[0][row, other]
            # With one source, a swap looks like two opposite delays, which converters can also cause.
            only_delays = delayed[pair].all() and (delayed.sum() == 2 or np.abs(late[pair]).min() > ORDINARY_DELAY)
            if other != channel and suits and (better > max(0.02, 2 * typical) or (only_delays and better > -0.01)):
                named |= {
                    int(one): Finding('swapped_channels', f'swapped with {{channel:{two}}}: {remedy}')
                    for one, two in (pair, pair[::-1])
                }
    lost = (mismatch > max(0.25, 8 * typical)) | ((np.abs(late) > ORDINARY_DELAY) & (mismatch > max(0.1, 8 * typical)))
    reason = 'its signal does not suit its place in the array: check its position, its cable and what is in front of it'
    # In a few bins, a channel can sit where the sources cancel.
    return {
        int(channel): Finding('misplaced_channel', reason) for channel in np.flatnonzero(lost) if len(fit.logs) >= 6
    } | named


def _compare(fit: Fit, channels: Array, places: Array, partners: Array) -> tuple[Array, Array]:
    """Compare the channels' cross-spectra with those that the sources would give at the places, pair by pair.

    Returns the share that no gain per bin explains, beyond sampling error, and the correlation without any delay.
    """
    residual, total, noise_total, norm = np.zeros((4, len(channels)))
    rows = np.unique(
        np.linspace(0, len(fit.logs) - 1, int(np.clip(2**21 // fit.logs.shape[1] ** 2, 4, _MOST_BINS))).astype(int)
    )
    turned = np.zeros(len(channels), complex)
    hollow = np.arange(fit.logs.shape[1])[:, None] != partners
    for band, scene, assessment in zip(fit.bands, fit.scenes, fit.assessments, strict=True):
        own = rows[band.averages[rows] > 0]
        if not len(own):
            continue
        scale = band.levels[own] ** -0.5
        measured = (band.csm(own) * scale[:, :, None] * scale[:, None])[..., partners] * hollow
        steering = band.space.steering(band.frequencies[own] * fit.slowness, scene.positions)
        field = assessment.field[own]
        expected = steering @ field.powers @ adjoint(steering)
        if scene.diffuse:
            expected += field.diffuse[:, None, None] * band.coherence[own]
        expected *= np.sqrt(ratio(1.0, diagonals(expected).mean(axis=1)))[:, None, None]
        expected = (expected * (np.exp(fit.logs[own]).conj() * scale)[:, None])[..., partners] * hollow
        if np.array_equal(channels, places):
            products = (measured * expected.conj()).sum(axis=2)[:, channels]
        else:
            products = (measured @ adjoint(expected))[:, channels, places]
        lengths, expected_lengths = power(measured).sum(axis=2)[:, channels], power(expected).sum(axis=2)[:, places]
        noise = len(partners) / band.averages[own, None]
        residual += (lengths - ratio(power(products), expected_lengths)).sum(axis=0)
        total += lengths.sum(axis=0)
        noise_total += noise.sum()
        turned += products.sum(axis=0)
        norm += np.sqrt(lengths * expected_lengths).sum(axis=0)
    return ratio((residual - 2 * noise_total).clip(0), np.maximum(total, 0.3 * np.median(total))), ratio(
        np.abs(turned), norm
    )
