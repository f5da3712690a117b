"""Name the channels whose signal belongs to another place than their own, in a fit that is good as a whole.

One wrong channel of many hardly raises the misfit, and so calls no rival to be fitted. It shows in its own row of the
cross-spectra, which is compared with the row that the fitted sources give at each place.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, adjoint, applied_to, diagonals, power, ratio, robust_variance, wrap
from ..findings import Finding
from ..fit.alignment import samples_late
from ..fit.selection import has_one_source
from ..fit.state import SEARCH_ENTRIES, Fit
from ..limits import FEWEST_CHANNELS, ORDINARY_DELAY
from ..model.priors import AUDIBLE

#: The bins in which rows are compared.
_FEWEST_BINS, _MOST_BINS = 4, 24
#: With fewer channels, or fewer bins, one that stands out may only sit where the sources cancel.
FEWEST = 6
#: Where the typical channel of a few bins misses by more than this share, some pair suits a swap by chance.
_LOOSE = 0.1
#: If more than this share of the channels stands out, the fit is at fault and not they.
_MOST_STRANGE = 1 / 3
#: The least share of a row that counts as a difference: what a phase error of 8° leaves.
_LEAST_SHARE = 0.02
#: A channel stands out at so many times what is typical, and is lost at twice that.
STANDS_OUT = 4
#: The least that stands out as a level, a phase, and a delay's phase at the top of the band: 2 dB, 20° and 90°.
_UNUSUAL = (0.23, 0.35, np.pi / 2)
#: The least mismatch of a lost channel; and the same for one whose correction stands out.
_LOST, _LOST_IF_UNUSUAL = 0.25, 0.1
#: An audible channel is deaf if the sources explain this share of what is typical.
_DEAF = 0.01
#: Swapped channels match each other's places with this share of a sound channel's correlation, despite their gains.
_SUITS = 0.6
#: A row counts as no shorter than this share of the typical one, or a faint channel would miss by much.
_SHORTEST_ROW = 0.3


def misplaced_channels(fit: Fit) -> dict[int, Finding]:
    """Return swapped pairs, and channels that the sources do not explain, each with its reason."""
    late, sites = _unusual_delays(fit), fit.bands[0].problem.manifold.sensors.sites
    named = _unsuited_channels(fit, late)
    misplaced = [channel for channel, finding in named.items() if finding.code == 'misplaced_channel']
    is_off = np.isin(np.arange(len(sites)), misplaced) | (late != 0)
    # The channels of a vector sensor share their place, so a second one that is out of it or late speaks for the rest.
    for one in misplaced:
        if is_off[sites == sites[one]].sum() > 1:
            named = dict.fromkeys(np.flatnonzero(sites == sites[one]).tolist(), named[one]) | named
    return named


def _unusual_delays(fit: Fit) -> Array:
    """Return by how many samples each channel is late (Q), or 0 where that does not stand out."""
    late = samples_late(fit)
    return late * stand_out(late, 0.5)


def stand_out(values: Array, least: float) -> Array:
    """Mark the (Q) values that are no chance among the others, and further than `least` from their median."""
    offsets = values - np.median(values)
    return np.abs(offsets) > max(STANDS_OUT * np.sqrt(robust_variance(offsets)), least)


def _unsuited_channels(fit: Fit, late: Array) -> dict[int, Finding]:
    """Name the channels whose row of cross-spectra does not suit their place, while most others' do.

    `late` (Q) holds the delays that stand out.
    """
    everyone = np.arange(fit.logs.shape[1])
    if len(everyone) < FEWEST:
        return {}
    problem, delayed = fit.bands[0].problem, late != 0
    mismatch = _compare(fit, everyone, everyone, everyone)[0]
    typical = float(np.median(mismatch))
    strange = mismatch > max(_LEAST_SHARE, STANDS_OUT * typical)
    suspects, trusted = everyone[delayed | strange], everyone[~(delayed | strange)]
    is_audible, explained = _audibility(fit)
    named = _unconfirmed_channels(fit, is_audible, mismatch) | _deaf_channels(is_audible, explained)
    has_no_witnesses = len(trusted) < FEWEST_CHANNELS or strange.mean() > _MOST_STRANGE
    if not len(suspects) or has_no_witnesses or (typical > _LOOSE and not fit.is_broadband):
        return named
    # A wrong channel spoils its part of every other row too.
    mismatch, match = _compare(fit, everyone, everyone, trusted)
    typical, sensors = float(np.median(mismatch[trusted])), problem.manifold.sensors
    # A converter's delay leaves no mismatch, so one that does is a wrong place.
    is_moved = delayed & (sensors.pressure != 0) & (mismatch > max(_LOST_IF_UNUSUAL, STANDS_OUT * typical))
    # So it is for a vector sensor with more strange channels than a swap makes.
    is_moved |= np.bincount(sensors.sites, strange)[sensors.sites] > 2
    lost = is_moved | (mismatch > max(_LOST, 2 * STANDS_OUT * typical))
    reason = 'its signal does not suit its place in the array: check its position, its cable and what is in front of it'
    named |= {
        int(channel): Finding('misplaced_channel', reason) for channel in everyone[lost] if len(fit.logs) >= FEWEST
    }
    remedy = 'exchange their cables, or their places in the geometry'
    for pair in _swapped_pairs(fit, suspects, late, mismatch, match):
        is_one_sensor = is_moved[pair[0]] and np.ptp(sensors.sites[pair]) == 0
        for one, other in () if is_one_sensor else (pair, pair[::-1]):
            named[one] = Finding('swapped_channels', f'swapped with {{channel:{other}}}: {remedy}')
    return named


def _audibility(fit: Fit) -> tuple[Array, Array]:
    """Mark the channels (Q) that should hear the sources, and return the share of each one's power that is sound."""
    expected, explained = np.zeros((2, fit.logs.shape[1]))
    for band, scene, assessment in zip(fit.bands, fit.scenes, fit.assessments, strict=True):
        steering = band.space.steering(band.frequencies * fit.slowness, scene.positions)
        heard = applied_to(power(steering), diagonals(assessment.field.powers))
        expected += ratio(heard, heard.max(axis=1, keepdims=True)).mean(axis=0) / len(fit.scenes)
        explained += np.median(heard * np.exp(2 * fit.logs.real) / band.levels, axis=0)
    return expected > AUDIBLE, explained


def _deaf_channels(is_audible: Array, explained: Array) -> dict[int, Finding]:
    """Return the channels that hardly hear the sources although they should, such as one that carries a tacho."""
    reason = 'its signal is not that of the sources: check its cable and its routing, or mask the channel'
    is_deaf = is_audible & (explained < _DEAF * np.median(explained))
    return {int(channel): Finding('no_microphone', reason) for channel in np.flatnonzero(is_deaf)}


def _unconfirmed_channels(fit: Fit, is_audible: Array, mismatch: Array) -> dict[int, Finding]:
    """Return the channels whose correction stands out, unless it makes them as good as the others.

    One source confirms no such correction of two channels of vector sensors, since a swap gives just that.
    """
    sensors = fit.bands[0].problem.manifold.sensors
    if not fit.is_broadband:
        return {}
    # In units of what stands out among the audible channels of each kind.
    offsets = np.zeros(fit.lines.shape)
    for own in np.unique(sensors.pressure != 0)[:, None] == (sensors.pressure != 0):
        if (own & is_audible).sum() > 2:
            lines = fit.lines - np.median(fit.lines[:, own & is_audible], axis=1, keepdims=True)
            lines[1] = wrap(lines[1])
            limits = np.maximum(STANDS_OUT * np.sqrt(robust_variance(lines[:, own & is_audible])), _UNUSUAL)
            offsets[:, own] = lines[:, own] / limits[:, None]
    is_unusual = is_audible & (np.abs(offsets) > 1).any(axis=0)
    # A sensor's noise arises before its gain or after it, so only an excess in both is sound that does not fit.
    noise = np.array([[one.field.noise, one.field.noise / power(np.exp(fit.logs))] for one in fit.assessments])
    excess = np.median(noise / np.median(noise, axis=3, keepdims=True), axis=2).min(axis=1).max(axis=0)
    is_worse = (excess > STANDS_OUT) | (mismatch > max(_LOST_IF_UNUSUAL, STANDS_OUT * np.median(mismatch)))
    swapped = _may_be_swapped(is_unusual, offsets[0])
    if sensors.has_velocity and (swapped & ~is_worse).sum() > 1 and has_one_source(fit):
        text = (
            'its gain is far from those of the others, and so is that of another channel. Either that is so, or they '
            'are swapped. A further take with the source elsewhere would decide.'
        )
        return dict.fromkeys(np.flatnonzero(swapped).tolist(), Finding('swapped_channels', text))
    text = (
        'its gain is far from those of the others, and even with that gain it does not suit the sources. Check that '
        'it carries its own sensor, at its stated place, and that its gain and timing stay the same while recording.'
    )
    return dict.fromkeys(np.flatnonzero(is_unusual & is_worse).tolist(), Finding('misplaced_channel', text))


def _may_be_swapped(is_unusual: Array, levels: Array) -> Array:
    """Mark the unusual channels (Q). One that is too low may have changed places with one that should hear little."""
    is_partner = (levels == levels.max()) & (levels > 1) & (levels[is_unusual] < -1).any()
    return is_unusual | is_partner


def _swapped_pairs(
    fit: Fit, suspects: Array, late: Array, own_mismatch: Array, own_match: Array
) -> Iterator[list[int]]:
    """Yield each suspect with the channel whose place it suits. `late` (Q) holds the delays that stand out."""
    everyone = np.arange(fit.logs.shape[1])
    trusted = np.setdiff1d(everyone, suspects)
    typical = np.median(own_mismatch[trusted])
    # A channel's partner need not be a suspect itself: its signal may happen to suit its place, too.
    channels, places = np.repeat(suspects, len(everyone)), np.tile(everyone, len(suspects))
    there = [part.reshape(len(suspects), -1) for part in _compare(fit, channels, places, trusted)]
    back = [part.reshape(len(suspects), -1) for part in _compare(fit, places, channels, trusted)]
    for row, channel in enumerate(suspects):
        match = np.minimum(there[1][row], back[1][row])
        other = int(np.argmax(match))
        pair = [int(channel), other]
        suits = match[other] > max(_SUITS * np.median(own_match[trusted]), own_match[pair].mean() + _LEAST_SHARE)
        better = own_mismatch[pair].sum() - there[0][row, other] - back[0][row, other]
        # With one source, a swap looks like two opposite delays, which converters can also cause.
        only_delays = late[pair].all() and (np.count_nonzero(late) == 2 or np.abs(late[pair]).min() > ORDINARY_DELAY)
        if (
            other != channel
            and suits
            and better > (-_LEAST_SHARE / 2 if only_delays else max(_LEAST_SHARE, 2 * typical))
        ):
            yield pair


def _compare(fit: Fit, channels: Array, places: Array, partners: Array) -> tuple[Array, Array]:
    """Compare the channels' cross-spectra with those that the sources would give at the places, pair by pair.

    Returns the share that no gain per bin explains, beyond sampling error, and the correlation without any delay.
    """
    residual, total, noise_total, norm = np.zeros((4, len(channels)))
    count = int(np.clip(SEARCH_ENTRIES // fit.logs.shape[1] ** 2, _FEWEST_BINS, _MOST_BINS))
    rows = np.unique(np.linspace(0, len(fit.logs) - 1, count).astype(int))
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
    total = np.maximum(total, _SHORTEST_ROW * np.median(total))
    return ratio((residual - 2 * noise_total).clip(0), total), ratio(np.abs(turned), norm)
