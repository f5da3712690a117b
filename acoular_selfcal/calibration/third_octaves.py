"""Each channel's error in third-octave bands, with its expanded uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import DB_PER_NEPER, Array
from ..core.withholding import NO_IDEA
from .summary import levels_db
from .table import Calibration

#: U is this many standard errors, which covers about 95 % of a normal distribution.
COVERAGE_FACTOR = 2
#: The nominal centre frequencies of IEC 61260 within a decade.
_NOMINAL = (1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8)
#: In dB and degrees: just below the standard errors of a channel about which nothing is known.
_NOTHING_KNOWN = 0.999 * DB_PER_NEPER * NO_IDEA[0], 0.999 * np.degrees(NO_IDEA[1])


@dataclass(frozen=True)
class BandErrors:
    """Level or phase in B bands and Q channels."""

    #: NaN where nothing was measured, (B, Q).
    values: Array
    #: The expanded uncertainty U. NaN also for gains that were given without one.
    uncertainties: Array


@dataclass(frozen=True)
class ThirdOctaves:
    """The bands that hold a solved bin."""

    #: Nominal, in Hz, (B).
    centres: Array
    #: The lowest and highest solved bin of each band in Hz (B, 2), and their number (B).
    spans: Array
    bin_counts: Array
    #: In dB and in degrees.
    level: BandErrors
    phase: BandErrors


def channel_states(calibration: Calibration) -> list[str]:
    """Return for each channel 'measured', 'given', or why it has no figures: 'bad', 'reference' or 'not measured'."""
    references = calibration.settings.get('reference_channels')
    references = references if isinstance(references, Sequence) else ()
    solved = calibration.solved

    def state(q: int) -> str:
        level, phase = calibration.std_db[solved, q], calibration.std_deg[solved, q]
        if q in calibration.bad_channels:
            return 'bad'
        if not calibration.reliable or not ((level < _NOTHING_KNOWN[0]) | (phase < _NOTHING_KNOWN[1])).any():
            return 'not measured'
        if level.any() or phase.any():
            return 'measured'
        return 'reference' if q in references else 'given'

    return [state(q) for q in range(len(calibration.channel_numbers))]


def third_octaves(calibration: Calibration, band: Sequence[float] | None = None) -> ThirdOctaves:
    """Return the means over each band's solved bins, or over those bands whose nominal centre is within `band`.

    The errors of neighbouring bins are not independent, least of all after pooling. U takes them as fully correlated,
    so averaging does not make it smaller.
    """
    frequencies = calibration.frequencies
    bins = np.flatnonzero(calibration.solved & (frequencies > 0) & calibration.reliable)
    bins = bins[np.argsort(frequencies[bins])]
    numbers = np.rint(10 * np.log10(frequencies[bins])).astype(int)
    groups = {float(f'{_NOMINAL[n % 10]}e{n // 10}'): bins[numbers == n] for n in np.unique(numbers)}
    if band is not None:
        covered = list(groups)
        groups = {centre: group for centre, group in groups.items() if band[0] <= centre <= band[1]}
        if covered and not groups:
            raise ValueError(
                f'No third-octave band has its centre between {band[0]:g} and {band[1]:g} Hz. '
                f'The calibration covers those from {covered[0]:g} to {covered[-1]:g} Hz.'
            )
    has_figures = np.isin(channel_states(calibration), ('measured', 'given'))

    def errors(means: list[Array], std: Array, nothing_known: float) -> BandErrors:
        shape = len(groups), len(has_figures)
        mean_std = np.reshape([std[group].mean(axis=0) for group in groups.values()], shape)
        is_known = has_figures & (mean_std < nothing_known)
        expanded = np.where(is_known & (mean_std > 0), COVERAGE_FACTOR * mean_std, np.nan)
        return BandErrors(np.where(is_known, np.reshape(means, shape), np.nan), expanded)

    gains = [calibration.gains[group] for group in groups.values()]
    phases = [np.unwrap(np.angle(each, deg=True), period=360, axis=0).mean(axis=0) for each in gains]
    return ThirdOctaves(
        centres=np.array(list(groups)),
        spans=np.reshape([frequencies[group[[0, -1]]] for group in groups.values()], (-1, 2)),
        bin_counts=np.array([len(group) for group in groups.values()], dtype=int),
        level=errors([levels_db(each).mean(axis=0) for each in gains], calibration.std_db, _NOTHING_KNOWN[0]),
        phase=errors([180 - (180 - each) % 360 for each in phases], calibration.std_deg, _NOTHING_KNOWN[1]),
    )
