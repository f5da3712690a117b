"""A calibration for other programs: a CSV table, and Acoular's level XML."""

import re
import warnings
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .._support.atomic import atomic_output
from ..blocks.geometry.sensor_xml import write_xml
from ..calibration import Calibration
from ..calibration.selection import telling_bins
from ..calibration.summary import channel_name, levels_db, listed, verdict
from ..core.errors import SelfCalWarning
from .text import PathLike

# No commas: a spreadsheet would split these lines at them.
_CSV_PREAMBLE = """\
# Gains and not corrections: recorded = gain * true. To correct subtract gain_db and gain_deg.
# A channel that is late has a negative gain_deg. std_db and std_deg are standard errors.
# Channels count from 0 before any masking. solved = 0: the bin itself gave no information. bad = 1: mask the channel.
"""
_CSV_COLUMNS = {
    'frequency_hz': '%.10g',
    'channel': '%d',
    'gain_db': '%.6f',
    'gain_deg': '%.5f',
    'std_db': '%.4g',
    'std_deg': '%.4g',
    'solved': '%d',
    'bad': '%d',
}
_NOT_IN_XML = re.compile('[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]')


def export_csv(calibration: Calibration, path: PathLike) -> None:
    """Write the gains as a table with one row for each bin and channel.

    The columns are ``frequency_hz``, ``channel``, ``gain_db``, ``gain_deg``, ``std_db``, ``std_deg``, ``solved`` and
    ``bad``. They hold gains, not corrections: recorded = gain × true. Lines that begin with # state the conventions.

    Parameters
    ----------
    calibration
        An unreliable one raises a warning.
    path
        The file to write.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2])
    >>> sc.export_csv(known, 'gains.csv')
    >>> from pathlib import Path
    >>> Path('gains.csv').read_text().splitlines()[-1]
    '1000,1,6.020600,0.00000,0,0,1,0'
    """
    warn_of_unreliable_export(calibration)
    gains = calibration.gains
    columns = np.broadcast_arrays(
        calibration.frequencies[:, None],
        calibration.channel_numbers,
        levels_db(gains),
        np.angle(gains, deg=True),
        calibration.std_db,
        calibration.std_deg,
        calibration.solved[:, None],
        np.isin(np.arange(gains.shape[1]), calibration.bad_channels),
    )
    preamble = _CSV_PREAMBLE + f'# {verdict(calibration).replace(",", "")}\n'
    if 'level_factors' in calibration.settings:
        preamble += '# The gains are what remains after the level calibration that was given for the estimate.\n'
    with atomic_output(path) as temporary:
        np.savetxt(
            temporary,
            np.stack(columns, axis=-1).reshape(-1, len(columns)),
            fmt=list(_CSV_COLUMNS.values()),
            delimiter=',',
            header=preamble + ','.join(_CSV_COLUMNS),
            comments='',
        )


def export_calib_xml(calibration: Calibration, path: PathLike, *, band: tuple[float, float] | None = None) -> None:
    """Write one level correction for each channel, for `acoular.Calib`.

    Masked channels keep their place in the list, so give `Calib` the same `invalid_channels` as the recording. A level
    calibration that the command line applied before the estimate is multiplied in: the new file replaces it.

    Parameters
    ----------
    calibration
        Each factor undoes a channel's mean level in dB over the solved bins.
    path
        The file to write.
    band
        (low, high) in Hz: average only the bins within it.

    Warns
    -----
    SelfCalWarning
        Always: the format drops the phase, and with it delay, polarity and frequency response.

    Examples
    --------
    >>> import acoular as ac
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2])
    >>> sc.export_calib_xml(known, 'levels.xml')
    >>> ac.Calib(file='levels.xml').data
    array([1. , 0.5])
    """
    bins = telling_bins(calibration)
    if band is not None:
        frequencies = calibration.frequencies[bins]
        bins = bins[(band[0] <= frequencies) & (frequencies <= band[1])]
        if not bins.size:
            raise ValueError(
                f'No solved bin lies between {band[0]:g} and {band[1]:g} Hz. '
                f'The calibration covers {frequencies[0]:g} to {frequencies[-1]:g} Hz.'
            )
    numbers = calibration.channel_numbers
    factors = np.ones(calibration.num_channels_total)
    factors *= calibration.settings.get('level_factors', 1)
    factors[numbers] /= 10 ** (levels_db(calibration.gains[bins]).mean(axis=0) / 20)

    low, high = calibration.frequencies[bins[[0, -1]]]
    loss = 'A Calib file holds one level per channel: phase is dropped, and so is the frequency response.'
    if (calibration.polarity < 0).any():
        loss += f' These channels stay inverted: {listed(numbers[calibration.polarity < 0])}.'
    root = ElementTree.Element('Calib', name=xml_text(Path(path).stem))
    meaning = f'True = factor * recorded, averaged from {low:.0f} to {high:.0f} Hz.'
    root.append(ElementTree.Comment(f' {meaning} {loss} {verdict(calibration)} '))
    for number, factor in enumerate(factors.tolist()):
        name = channel_name(calibration, number) or f'Point {number + 1}'
        ElementTree.SubElement(root, 'pos', Name=xml_text(name), factor=repr(factor))

    warn_of_unreliable_export(calibration)
    warnings.warn(loss, SelfCalWarning, stacklevel=2)
    write_xml(root, path)


def xml_text(text: str) -> str:
    """Return the text without the characters that XML cannot hold."""
    return _NOT_IN_XML.sub('\ufffd', text)


def warn_of_unreliable_export(calibration: Calibration) -> None:
    """Warn at the line that asked for the export."""
    if not calibration.reliable:
        warnings.warn(' '.join([verdict(calibration), *calibration.reasons]), SelfCalWarning, stacklevel=3)
