"""Tell a fault of the electronics, which treats whole groups of channels alike, from a change of the sound field."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..arrays import Array, power, ratio
from ..model.priors import AUDIBLE
from .arrivals import Arrivals, peaks_of
from .recording import Recording

#: Of the gap between groups: by how much the members of one may differ, beyond the error of their measurement.
_TIGHT = 0.04
#: The least squared coherence that echoes must hold to show anything.
_ECHOIC = 0.01
#: In standard errors: the least gap between groups, and how far a member may lie from its own. Chance reaches neither.
_APART, _WITHIN = 6, 4
#: Whatever the errors, no member lies further from its group than one of so many parts of the gap.
_PARTS_OF_A_GAP = 4
#: An array is flat along an axis on which it has less than this share of its size.
_FLAT = 1e-3
#: The sensors' own responses are smooth over one of so many parts of the band. What is finer comes from echoes.
SMOOTH_PARTS = 8


def split(values: Array, gap: float) -> list[Array]:
    """Return the indices of the groups that larger gaps part: the largest first, and of equal ones the earliest."""
    order = np.argsort(values, kind='stable')
    groups = np.split(order, np.flatnonzero(np.diff(values[order]) > gap) + 1)
    return sorted(map(np.sort, groups), key=lambda group: (-len(group), group[0]))


def tight_groups(values: Array, errors: Array, least: float) -> list[Array]:
    """Return the groups in which the values agree within their errors, if there are several and `least` apart."""
    error = float(np.median(errors))
    groups = split(values, max(least, _APART * error))
    if not 1 < len(groups) <= max(2, len(values) // 2):
        return []
    gap = np.diff(np.sort([np.median(values[group]) for group in groups])).min()
    allowed = np.minimum(_TIGHT * gap + _WITHIN * np.maximum(errors, error), gap / _PARTS_OF_A_GAP)
    return groups if (np.abs(within(values, groups)) <= allowed).all() else []


def within(values: Array, groups: list[Array]) -> Array:
    """Return the values less the median of their group."""
    rest = values.copy()
    for group in groups:
        rest[group] -= np.median(values[group])
    return rest


def off_plane(lags: Array, positions: Array, groups: list[Array]) -> tuple[float, float]:
    """Fit a plane wave of any speed, and a lag for each group. Return the RMS residual, and the slope per metre."""
    members = np.array([np.isin(np.arange(len(lags)), group) for group in groups], float).T
    free = np.column_stack([positions.T, lags])
    free -= members @ np.linalg.lstsq(members, free)[0]
    slope = np.linalg.lstsq(free[:, :3], free[:, 3], rcond=_FLAT)[0]
    return float(np.std(free[:, 3] - free[:, :3] @ slope)), float(np.linalg.norm(slope))


def could_be_a_wave(lags: Array, positions: Array, groups: list[Array]) -> bool:
    """Whether a plane wave, on any scale of the positions, explains the lags about as well as the groups do."""
    as_wave, as_groups = (off_plane(lags, positions, each)[0] for each in ([np.arange(len(lags))], groups))
    return as_wave <= 2 * as_groups + _TIGHT * float(np.std(lags))


def is_acoustic(recording: Recording, channels: Array, lags: Array, groups: list[Array]) -> bool:
    """Whether a source in another direction would change the lags like this."""
    positions = recording.sensors.positions[:, channels]
    return np.ptp(lags) <= 2 * recording.travel and could_be_a_wave(lags, positions, groups)


def lies_across(recording: Recording, arrivals: Arrivals, channels: Array) -> Array:
    """Mark the excerpts (S) in which all the channels measure velocity across the direct sound.

    Their lags are then those of an echo or of a flaw of the pattern, and change with the source.
    """
    if not recording.levels.is_velocity[channels].all():
        return np.zeros(len(arrivals.starts), bool)
    return direct_shares(recording, arrivals)[:, channels].max(axis=1) < AUDIBLE


def direct_shares(recording: Recording, arrivals: Arrivals) -> Array:
    """Return each velocity channel's share (S, Q) of the power with which the strongest sound moves its sensor."""
    # Excerpts are levelled channel by channel.
    sizes = (recording.levels.high - recording.levels.low).mean(axis=0) / recording.sensors.sensitivity
    shares = ratio(arrivals.powers, arrivals.powers[:, [arrivals.reference]].astype(float))
    direct = np.median(shares, axis=2) * (sizes * arrivals.each.heights) ** 2 * recording.levels.is_velocity
    return ratio(direct, direct @ (recording.sensors.distances == 0))


def keeps_echoes(arrivals: Arrivals, sides: list[Array], channels: Array) -> bool:
    """Whether two sets of excerpts have the same echoes. A recorder delays them too; a new place has its own."""
    phases, ripples = np.linspace(0, np.pi, arrivals.coherence.shape[2]), []
    for rows in sides:
        cells = np.ix_(rows, channels)
        field = (arrivals.coherence[cells] * np.exp(1j * arrivals.changes.lags[cells][..., None] * phases)).sum(axis=0)
        field *= np.exp(1j * np.outer(peaks_of(field).lags, phases)) / max(rows.sum(), 1)
        ripples.append(field - uniform_filter1d(field, len(phases) // SMOOTH_PARTS))
    one, other = ripples
    return bool(np.mean(one * other.conj()).real > max(np.sqrt(power(one).mean() * power(other).mean()) / 2, _ECHOIC))
