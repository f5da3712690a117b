"""The report: one HTML page that needs no other file, no network and no script."""

from collections.abc import Sequence
from datetime import date
from html import escape
from importlib.resources import files
from pathlib import Path

from .._support.atomic import atomic_output
from .._support.checksums import file_record
from .._support.progress import with_progress
from ..calibration import Calibration
from ..calibration.summary import key_figures
from ..io.text import PathLike
from ..version import __version__
from .first_page import first_page
from .markup import Picture, definitions
from .pictures import fit_pictures, gain_pictures
from .record import date_of, measurement
from .subject import subject_of
from .tables import band_tables, channel_table, orientation_table, position_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: Names that promise another format. No program could open HTML under one of them.
_OTHER_FORMATS = {
    *('.pdf', '.doc', '.docx', '.odt', '.rtf', '.pptx', '.tex', '.md', '.png', '.jpg', '.jpeg', '.svg'),
    *('.csv', '.xls', '.xlsx', '.ods', '.xml', '.json', '.h5', '.hdf5', '.wav'),
}


def write_report(
    calibration: Calibration | PathLike,
    path: PathLike,
    *,
    title: str | None = None,
    channel_names: Sequence[str] | None = None,
    tolerance: Sequence[float] | None = None,
    band: Sequence[float] | None = None,
    operator: str | None = None,
    customer: str | None = None,
    serial_number: str | None = None,
    signature: bool = False,
    progress: bool = False,
) -> None:
    """Write a self-contained HTML report, whose first printed page stands alone.

    Parameters
    ----------
    calibration
        A calibration, or its file, whose name and checksum then go into the report.
    path
        The page to write. For a PDF, print it from a browser.
    title
        The heading.
    channel_names
        One for each channel of the calibration. By default those of the geometry file, if the command line made it.
    tolerance
        ± (dB, degrees). Each channel then passes, fails or is inconclusive, under a rule that the report states.
    band
        (low, high) in Hz: the third-octave bands to list and to judge, by their nominal centres. By default all.
    operator, customer, serial_number
        For the first page.
    signature
        Add a line to sign on.
    progress
        Show a progress bar on a terminal.

    Examples
    --------
    >>> import acoular_selfcal as sc
    >>> known = sc.Calibration(frequencies=[500, 1000], gains=[1, 2])
    >>> sc.write_report(known, 'report.html', tolerance=(0.5, 5), operator='A. Lovelace', signature=True)
    """
    if (suffix := Path(path).suffix.lower()) in _OTHER_FORMATS:
        raise ValueError(
            f'The report is HTML, and cannot be written as {suffix}. Name it {Path(path).with_suffix(".html")}. '
            'For a PDF, open that in a browser and print it to a file: it is laid out for paper.'
        )
    own_file = None
    if not isinstance(calibration, Calibration):
        own_file, calibration = file_record(Path(calibration)), Calibration.load(calibration)
    subject = subject_of(calibration, channel_names, band, tolerance)
    title = title or 'Array self-calibration'
    identity = {'Customer': customer, 'Array serial number': serial_number, 'Operator': operator}
    identity |= {'Calibrated on': date_of(calibration), 'Report written on': str(date.today())}
    identity['Written by'] = f'acoular-selfcal {__version__}'
    figures = key_figures(calibration)

    def summed_up(*names: str) -> str:
        return definitions({name: figures[name] for name in names if name in figures and subject.has_figures})

    parts = [
        *first_page(subject, title, {name: str(text) for name, text in identity.items() if text}, signature),
        *measurement(calibration, own_file),
        *channel_table(subject),
        *band_tables(subject),
        *gain_pictures(subject),
        *fit_pictures(subject, summed_up('Misfit')),
        *position_table(subject, summed_up('Positions', 'Speed of sound', 'Geometry')),
        *orientation_table(subject),
    ]
    pictures = [part for part in parts if isinstance(part, Picture)]
    drawn = iter([picture.html() for picture in with_progress(pictures, 'Drawing', show=progress)])
    body = '\n'.join(part if isinstance(part, str) else next(drawn) for part in parts)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{files(__package__).joinpath('page.css').read_text(encoding='utf-8')}</style>
</head>
<body>
{body}
<footer>Written by acoular-selfcal {__version__}.</footer>
</body>
</html>
"""
    with atomic_output(path) as temporary:
        temporary.write_text(page, encoding='utf-8', errors='replace')
