"""The third-octave table as CSV."""

import csv
from collections.abc import Sequence

import numpy as np

from .._support.atomic import atomic_output
from ..calibration import Calibration
from ..calibration.summary import channel_name, verdict
from ..calibration.third_octaves import channel_states, third_octaves
from ..calibration.tolerance import RULE, decide
from .exports import warn_of_unreliable_export
from .text import PathLike, spreadsheet_text

_PREAMBLE = (
    'Relative gains and not corrections: recorded = gain * true. Means over the solved bins of each third octave.',
    'u_db and u_deg are expanded uncertainties (k = 2). An empty cell was not measured. Channels count from 0.',
)
_COLUMNS = ('channel', 'name', 'status', 'band_hz', 'from_hz', 'to_hz', 'bins', 'gain_db', 'u_db', 'gain_deg', 'u_deg')


def export_third_octave_csv(
    calibration: Calibration,
    path: PathLike,
    *,
    band: Sequence[float] | None = None,
    tolerance: Sequence[float] | None = None,
) -> None:
    """Write each channel's level and phase in third-octave bands, with expanded uncertainties (k = 2).

    Parameters
    ----------
    calibration
        A band holds the mean of its solved bins, in dB and degrees.
    path
        The file to write, with a row for each channel and band.
    band
        (low, high) in Hz: keep the bands whose nominal centres lie within it. By default all.
    tolerance
        ± (dB, degrees). Two more columns then say whether the band and the whole channel pass, fail or are
        inconclusive.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2])
    >>> sc.export_third_octave_csv(known, 'bands.csv', band=(1000, 1000))
    >>> from pathlib import Path
    >>> Path('bands.csv').read_text(encoding='utf-8').splitlines()[-1].split(',')[:8]
    ['1', '', 'given', '1000', '1000', '1000', '1', '6.0206']
    """
    bands = third_octaves(calibration, band)
    decisions = None if tolerance is None else decide(calibration, bands, tolerance)
    remarks = [*_PREAMBLE, verdict(calibration)]
    if 'level_factors' in calibration.settings:
        remarks.append('The gains are what remains after the level calibration that was given for the estimate.')
    if decisions:
        remarks.append(f'Tolerance: {decisions.level_db:g} dB and {decisions.phase_deg:g} degrees. {RULE}')
    figures = np.stack([bands.level.values, bands.level.uncertainties, bands.phase.values, bands.phase.uncertainties])

    rows: list[list[object]] = []
    for q, (number, state) in enumerate(zip(calibration.channel_numbers, channel_states(calibration), strict=True)):
        channel = [number, spreadsheet_text(channel_name(calibration, number)), state]
        if state not in ('measured', 'given') or not bands.centres.size:
            blanks = [''] * (len(_COLUMNS) - len(channel))
            rows.append([*channel, *blanks, *(['', decisions.channels[q]] if decisions else [])])
            continue
        for b, centre in enumerate(bands.centres):
            numbers = [centre, *bands.spans[b], bands.bin_counts[b], *figures[:, b, q]]
            cells = ['' if np.isnan(value) else f'{value:z.6g}' for value in numbers]
            rows.append([*channel, *cells, *([decisions.in_band(b, q), decisions.channels[q]] if decisions else [])])

    warn_of_unreliable_export(calibration)
    # The byte-order mark tells spreadsheets the encoding of the names. They would split the remarks at commas.
    with (
        atomic_output(path) as temporary,
        temporary.open('w', encoding='utf-8-sig', errors='replace', newline='') as file,
    ):
        writer = csv.writer(file)
        writer.writerows([f'# {remark.replace(",", "")}'] for remark in remarks)
        writer.writerows([[*_COLUMNS, *(['band_result', 'channel_result'] if decisions else [])], *rows])
