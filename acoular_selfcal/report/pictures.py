"""The sections of the page that hold plots."""

from functools import partial
from typing import Any

from ..calibration.selection import telling_bins
from .maps import plot_maps
from .markup import Parts, Picture, paragraph, section
from .plots import plot_array, plot_misfit, plot_response
from .subject import Subject


def gain_pictures(subject: Subject) -> Parts:
    """Return the gains over frequency and across the array."""
    calibration = subject.calibration
    if not subject.has_figures:
        return []
    shown = [q for q, state in enumerate(subject.states) if state in ('measured', 'given')]

    def array(axes: Any) -> None:
        plot_array(calibration, axes[0], quantity='level')
        plot_array(calibration, axes[1], quantity='phase')

    return section(
        'Level and phase',
        'Bands and bars reach two standard errors to either side. Only measured channels are shown.',
        Picture('Level and phase of the gains', partial(plot_response, calibration, channels=shown), (2, 1), 6),
    ) + section(
        'Array',
        'Errors of the sensors scatter. A smooth pattern across the array points to the geometry or the sound '
        'field instead.' + bool(calibration.mic_axes.any()) * ' Squares are velocity channels.',
        Picture('The array, coloured by level and by phase', array, (1, 2), 4.3)
        if calibration.mic_positions.any() or calibration.mic_axes.any()
        else paragraph('This calibration does not record the geometry.'),
    )


def fit_pictures(subject: Subject, figures: str) -> Parts:
    """Return misfit and maps, which also help to find why a result is unreliable. `figures` is HTML that sums up."""
    calibration = subject.calibration
    if not calibration.solved.any():
        return []
    has_band = len(telling_bins(calibration)) > 1

    def misfit(axes: Any) -> None:
        if has_band:
            plot_misfit(calibration, axes[0], over='frequency')
        plot_misfit(calibration, axes[-1], over='channel')

    doubt = '' if calibration.reliable else ' "After" is with the correction that must not be used.'
    parts: Parts = []
    if calibration.misfit_before.any():
        parts += section(
            'Misfit',
            'The share of the cross-spectra that the sources leave unexplained, before and after the correction.'
            + doubt,
            Picture('Misfit before and after', misfit, (1, 1 + has_band), 3.3),
            figures,
        )
    maps: Parts = [
        Picture(f'Maps before and after at {f:.0f} Hz', partial(plot_maps, calibration, frequency=f), (1, 2), 3.9)
        for f in calibration.map_frequencies
    ]
    return parts + section(
        'Maps',
        f'Delay-and-sum maps of the first recording. Levels are absolute only if its samples are in pascals.{doubt}',
        *(maps or [paragraph('This calibration holds no maps.')]),
    )
