"""Find channels that start at another time than the rest, and channels that are no microphone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from ..arrays import Array, power, ratio
from ..findings import Finding
from ..limits import ORDINARY_DELAY
from .arrivals import Arrivals
from .groups import SMOOTH_PARTS, could_be_a_wave, off_plane, split, within
from .recording import Recording
from .welch import block_spectra

#: In seconds: the longest offset that is looked for, and the excerpt in which.
_LONGEST, _EXCERPT = 1.2, 4.0
#: A peak among so many lags must be this many times the RMS, and this many times any rival.
_CLEAR, _UNRIVALLED = 10, 2
#: In seconds. Echoes lie this near to the direct sound, and are no rivals.
ECHOES = 0.05
#: A hard floor's echo gives a velocity channel a sixth of the power of all its sensor's peaks, and none gives this.
_NO_ECHO = 0.3
#: A late channel has less than this share of its peak's power on time, where an echo leaves some direct sound.
_ON_TIME = 0.02
#: A gap between groups is this many times any gap within one, unless the geometry confirms it.
_GAP = 4
#: The fewest channels that over-determine a plane wave and one offset.
_ENOUGH = 6
#: Channels that are correlated at a time. The search ends if the most doubtful of them show no offset.
_BATCH = 4
#: A peak below this share of the other channels' highest is in doubt.
_LOW = 0.4
#: In seconds: the least lead of a loopback, and the blocks that resolve a room's ripple.
_LEAD, _RIPPLE_BLOCK = 1e-3, 64e-3
#: In nepers of power. Spectra that differ by less fine structure than this hold no echoes to speak of.
_NO_RIPPLE = 0.25
#: Noise and a voice's own detail lower a loopback's dryness from 1 to about this. Two microphones stay near 0.
_DRY = 0.3
#: In nepers of power: a peak that both spectra have is a tone from this height.
_TONE = 1.2
#: A switching signal spends this share of its time within that share of its range from either end.
_SWITCHING, _AT_AN_END = 0.9, 0.1
_MASK = 'Mask it, and leave it out of the geometry.'
#: A spectrum that whitens, and a coherence that weighs, are smoothed over one of so many parts of their length.
_WHITENING_PARTS, _WEIGHT_PARTS = 100, 32
#: Lags are tried up to this share of the excerpt, since longer ones overlap too little.
_LONGEST_SHARE = 0.7
#: One of so many parts is tapered at each end, since abrupt ends would correlate at lag 0.
_TAPERED_PARTS = 20
#: The lags within groups suit the stated array if their wave is at most this many times slower than sound, and leaves
#: this share of the way across it, which a near source's curvature does.
_SLOWEST, _CURVATURE = 1.2, 0.1


@dataclass(frozen=True, eq=False)
class Offsets:
    """Groups of channels, the main one first, and by how many samples each one is late."""

    groups: list[Array]
    lags: Array
    #: Whether the array could instead be larger than stated.
    may_be_scale: bool = False


def measure_lags(recording: Recording, arrivals: Arrivals) -> Array:
    """Return each channel's lag behind the reference (Q), or NaN."""
    peaks, limit = arrivals.overall, recording.travel + ORDINARY_DELAY
    lags = np.where(peaks.clear & (np.abs(peaks.lags) <= limit), peaks.lags, np.nan)
    lags[arrivals.reference] = 0
    # Harmonics leave a low peak near lag 0, whatever the offset.
    is_low = peaks.heights < np.delete(peaks.heights, arrivals.reference).max() * _LOW
    order = np.lexsort([peaks.heights, ~(peaks.clear & np.isnan(lags))])
    doubtful = order[(np.isnan(lags) | is_low)[order]]
    length = min(int(_EXCERPT * recording.rate), recording.length)
    for first in range(0, len(doubtful), _BATCH):
        batch = doubtful[first : first + _BATCH]
        found = long_lags(recording, np.r_[arrivals.reference, batch], recording.loudest(length)[0], length)
        lags[batch] = np.where(np.isnan(found), lags[batch], found)
        if not (np.abs(lags) > limit).any():
            break
    # A velocity channel across the direct sound has its peak from an echo. It is as late as its sensor.
    (velocity, pressure), sensors_lags = recording.sensors.with_microphones, lags.copy()
    # No echo is early. A vowel's period can be, which a single sensor tells by the peak's strength below.
    earliest, later = limit if recording.travel else ECHOES * recording.rate, lags[velocity] - lags[pressure]
    follows = (later < ECHOES * recording.rate) & (later > -earliest)
    sensors_lags[velocity[follows]] = lags[pressure[follows]]
    is_apart = np.abs(lags - sensors_lags) > limit
    # In a single sensor, no other channels would show that such a lag is a recorder's.
    if not recording.travel and is_apart.any() and not recording.levels.is_velocity[arrivals.reference]:
        return np.where(is_apart & _holds_direct_sound(recording, arrivals.reference, lags), lags, sensors_lags)
    return sensors_lags


def _holds_direct_sound(recording: Recording, pressure: int, lags: Array) -> Array:
    """Mark the velocity channels of one sensor whose peak at their (Q) lags is too strong for an echo."""
    length, levels = min(int(_EXCERPT * recording.rate), recording.length), recording.levels
    spectra = fft.rfft(recording.excerpts(np.arange(recording.count), recording.loudest(length), length)[0])
    smoothed = uniform_filter1d(power(spectra[pressure]).astype(float), length // _WHITENING_PARTS)
    weights = ratio(spectra[pressure].conj(), smoothed)
    turns = np.exp(2j * np.pi * np.outer(np.nan_to_num(lags), fft.rfftfreq(length)))
    # Excerpts are levelled channel by channel.
    sizes = (levels.high - levels.low).mean(axis=0) / recording.sensors.sensitivity
    peaks = power(sizes * ((spectra * turns) @ weights)) * levels.is_velocity
    # The direct sounds of sources all around cancel in the peaks, but not in the powers.
    powers = sizes**2 * np.median(ratio(power(spectra), power(spectra[pressure])), axis=1) * levels.is_velocity
    is_absent = power(sizes * (spectra @ weights)) < _ON_TIME * peaks
    return (peaks > _NO_ECHO * peaks.sum()) & (powers > _NO_ECHO * powers.sum()) & is_absent


def long_lags(recording: Recording, channels: Array, start: int, length: int) -> list[float]:
    """Return the lags behind the first channel by the phase transform, or NaN where no single peak stands out."""
    rate, limit, length = recording.rate, recording.travel + ORDINARY_DELAY, min(length, int(_EXCERPT * recording.rate))
    excerpt = recording.excerpts(channels, np.array([start]), length)[0]
    reach = int(min(_LONGEST * rate, _LONGEST_SHARE * length))
    size = fft.next_fast_len(length + reach, real=True)
    from_an_end = np.minimum(np.arange(length), np.arange(length)[::-1])
    taper = np.sin(np.pi / 2 * np.minimum(from_an_end / (length / _TAPERED_PARTS), 1)) ** 2
    spectra = fft.rfft(excerpt * taper.astype(np.float32), size)
    phases = ratio(spectra, np.abs(spectra))
    lags, found = np.arange(-reach, reach + 1), []
    for correlation in np.abs(fft.irfft(phases[1:] * phases[0].conj(), size)[:, lags]):
        best = np.argmax(correlation)
        # A periodic sound or an echo leaves a peak where a microphone of the same recorder has it.
        rivals = (np.abs(lags - lags[best]) > ECHOES * rate) | (np.abs(lags) <= limit - ORDINARY_DELAY / 2) & (
            abs(lags[best]) > limit
        )
        chance = max(_CLEAR * np.sqrt(np.mean(correlation**2)), _UNRIVALLED * correlation[rivals].max(initial=0))
        found.append(float(lags[best]) if correlation[best] > chance else np.nan)
    return found


def find_offsets(recording: Recording, lags: Array) -> Offsets | None:
    """Return the groups whose lags lie further apart than sound and the fit account for."""
    channels = np.flatnonzero(np.isfinite(lags))
    lags, positions = lags[channels], recording.sensors.positions[:, channels]
    gaps = np.r_[np.sort(np.diff(np.sort(lags)))[::-1], 0]
    for count in range(min((gaps > ORDINARY_DELAY).sum(), max(len(lags) // 2 - 1, 1)), 0, -1):
        groups = split(lags, gaps[count])
        centres = np.array([np.median(lags[group]) for group in groups])
        # Lags within a group may show that the array is larger than stated. Two sources spread them twice as far.
        spread = max(np.ptp(lags[group]) for group in groups)
        travel = recording.travel if spread <= 2 * recording.travel + ORDINARY_DELAY / 2 else 2 * spread
        if np.diff(np.sort(centres)).min(initial=np.inf) <= travel + ORDINARY_DELAY or len(groups) < 2:
            continue
        residual, slope = off_plane(lags, positions, groups)
        is_sound = slope * recording.speed_of_sound < _SLOWEST * recording.rate
        fits = is_sound and residual < _CURVATURE * recording.travel + 1
        is_wave = could_be_a_wave(lags, positions, groups)
        is_confirmed = fits and not is_wave and len(lags) >= _ENOUGH + len(groups) - 2
        stands_out = gaps[count - 1] > _GAP * gaps[count]
        if is_wave:
            # Rows of a regular array that is larger than stated form groups too.
            stands_out &= len(groups) == 2 and gaps[0] > _GAP * np.ptp(within(lags, groups))
        # With enough channels, groups that are each as compact as stated vouch for the unit of the positions.
        is_compact = len(groups) == 2 and len(lags) >= _ENOUGH and spread <= 2 * recording.travel
        stands_out |= is_compact and gaps[0] > max(_GAP / 2 * gaps[1], recording.travel + ORDINARY_DELAY)
        if is_confirmed or stands_out:
            return Offsets([channels[group] for group in groups], centres - centres[0], is_wave)
    return None


def offset_finding(recording: Recording, offsets: Offsets) -> Finding:
    """Return the reason that names the offsets."""
    parts = [
        f'{recording.named(group)} by about {abs(lag):.0f} samples ({1e3 * abs(lag) / recording.rate:.3g} ms) '
        + ('late' if lag > 0 else 'early')
        for group, lag in zip(offsets.groups[1:], offsets.lags[1:], strict=True)
    ]
    text = (
        f'Some channels are offset against the others, as those of separate recorders are: {"; ".join(parts)}. '
        'Record all channels with one clock, or align the recordings.'
    )
    if any(len(group) == 1 and lag < 0 for group, lag in zip(offsets.groups, offsets.lags, strict=True)):
        text += ' If a single early channel is a loopback of the played signal, mask it instead.'
    if offsets.may_be_scale:
        text += ' An array far larger than stated would look the same, so check the unit of the positions too.'
    return Finding('recorder_offset', text, tuple(recording.numbers[np.concatenate(offsets.groups[1:])].tolist()))


def find_loopback(recording: Recording, lags: Array) -> tuple[int, Finding] | None:
    """Return a channel that has the sound before all others, and without the room."""
    known = np.flatnonzero(np.isfinite(lags))
    if len(known) < 3:
        return None
    first, *rest = known[np.argsort(lags[known])]
    lead = lags[rest[0]] - lags[first]
    if lead < max(_LEAD * recording.rate, _GAP * np.median(np.diff(lags[rest]))):
        return None
    is_beyond = lead > max(recording.travel + ORDINARY_DELAY, np.ptp(lags[rest]))
    ripple, dryness = _dryness(recording, first, rest[len(rest) // 2], int(lags[rest[len(rest) // 2]] - lags[first]))
    ahead = f'it has the sound {1e3 * lead / recording.rate:.3g} ms before all other channels'
    # A microphone close to the source is early and dry too, but no earlier than its distance from the others allows.
    nearest = recording.sensors.distances[first, rest[0]] / recording.speed_of_sound * recording.rate
    if np.ptp(lags[rest]) > 2 * recording.travel + ORDINARY_DELAY / 2:
        # The array is larger than stated.
        nearest = np.ptp(lags[rest])
    if ripple > _NO_RIPPLE and dryness > _DRY and lead > nearest + ORDINARY_DELAY / 2:
        text = f'no microphone: {ahead}, and with far less reverberation, as a loopback has. {_MASK}'
    elif ripple <= _NO_RIPPLE and is_beyond and lead < ECHOES * recording.rate:
        text = (
            f'no microphone, or on another recorder: {ahead}. If it is a loopback, mask it; if not, remove the offset.'
        )
    else:
        return None
    return int(first), Finding('no_microphone', text)


def _dryness(recording: Recording, first: int, other: int, lag: int) -> tuple[float, float]:
    """Return the RMS ripple between two spectra, and 1 if only the `other` has it, 0 if both alike, -1 if the first."""
    length = min(int(_EXCERPT * recording.rate), recording.length)
    excerpt = recording.excerpts(np.array([first, other]), recording.loudest(length), length)[0]
    aligned = np.column_stack([excerpt[0, : length - lag], excerpt[1, lag:]])
    block = min(int(_RIPPLE_BLOCK * recording.rate), len(aligned))
    spectra = next(block_spectra([aligned], np.hanning(block), block // 2 + 1))
    powers = power(spectra).sum(axis=0)
    weights = ratio(power((spectra[:, 0] * spectra[:, 1].conj()).sum(axis=0)), powers.prod(axis=0))
    # Over the logarithms of the louder blocks, the harmonics of a changing voice average out, and the room remains.
    loudness = power(spectra[:, 0]).sum(axis=1)
    logs = np.log(power(spectra[loudness >= np.median(loudness)]) + np.finfo(float).tiny).mean(axis=0)
    # Only bins with sound count, and no tones.
    one, two = logs - median_filter(logs, (1, len(weights) // SMOOTH_PARTS + 1))
    is_tone = maximum_filter1d((one + two) / 2 > _TONE, 3)
    weights = uniform_filter1d(weights, len(weights) // _WEIGHT_PARTS + 1) ** 2 * ~is_tone
    between = weights @ (two - one) ** 2
    return float(np.sqrt(ratio(between, weights.sum()))), float(ratio(weights @ (two**2 - one**2), between))


def find_switching(recording: Recording, lags: Array) -> dict[int, Finding]:
    """Return the channels that share no sound with the others, and switch between two values."""
    unheard = np.flatnonzero(np.isnan(lags))
    if not 0 < len(unheard) < recording.count - 1:
        return {}
    low, high = recording.levels.low.min(axis=0)[unheard], recording.levels.high.max(axis=0)[unheard]
    margin = (high - low) * _AT_AN_END
    top, bottom, length = np.zeros(len(unheard)), np.zeros(len(unheard)), 0
    for piece in recording.read(unheard):
        top += (piece > high - margin).sum(axis=0)
        bottom += (piece < low + margin).sum(axis=0)
        length += len(piece)
    # An impulse rests at one end too, but spends longer on its way than at the other.
    between = length - top - bottom
    switches = between < np.minimum(np.minimum(top, bottom), (1 - _SWITCHING) * length)
    text = f'no microphone: it switches between two values, as a tacho or a trigger does. {_MASK}'
    # The samples of a high tone may take two values too, but do not dwell on them.
    dwells = np.median(recording.levels.slope[:, unheard], axis=0) < (high - low) / 2
    return dict.fromkeys(unheard[dwells & switches].tolist(), Finding('no_microphone', text))
