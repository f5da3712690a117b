"""What a calibration was made from, for its report: files with checksums, stretches, the date."""

import os
from datetime import datetime
from pathlib import Path
from typing import Any

import acoular as ac

from .._support.checksums import file_record
from .caching.digests import content_digest, open_file_status
from .recordings import chain


def origin_of(spectra: Any) -> Any:
    """Return the block that holds the samples or the imported CSM behind some spectra."""
    while isinstance(inner := getattr(spectra, 'freq_data', None), ac.PowerSpectra | list):
        spectra = inner[0] if isinstance(inner, list) else inner
    return next(iter(chain(spectra.source)), spectra)


def file_names(recordings: list[ac.PowerSpectra], mics: ac.MicGeom) -> list[Any]:
    """Return what tells the provenance of equal data apart."""
    blocks = [*map(origin_of, recordings), mics]
    return [(getattr(block, 'provenance', None), Path(getattr(block, 'file', None) or '').name) for block in blocks]


def provenance_of(recordings: list[ac.PowerSpectra], mics: ac.MicGeom) -> dict[str, Any]:
    """Return the entry 'provenance' of a calibration's settings."""
    return {
        'date': datetime.now().astimezone().isoformat(timespec='seconds'),
        'takes': [_take(spectra) for spectra in recordings],
        'geometry_file': _geometry_file(mics),
    }


def _take(spectra: ac.PowerSpectra) -> dict[str, Any]:
    origin = origin_of(spectra)
    take = dict(getattr(origin, 'provenance', None) or {'files': _files(origin)})
    if isinstance(origin, ac.MaskedTimeSamples):
        take['start_s'] = slice(origin.start, None).indices(origin.num_samples_total)[0] / origin.sample_freq
    if (medium := getattr(origin, 'stated_medium', None)) and medium.speed_of_sound:
        take['stated_speed_of_sound'] = medium.speed_of_sound
    if spectra.source is not None:
        take['duration_s'] = spectra.source.num_samples / spectra.source.sample_freq
    return take


def _files(origin: Any) -> list[dict[str, Any]]:
    """Describe the file of one of Acoular's own readers, which may have been replaced since they opened it."""
    if not isinstance(origin, ac.TimeSamples | ac.PowerSpectraImport) or not getattr(origin, 'file', None):
        return []
    path = Path(origin.file)
    opened = open_file_status(origin.data) if isinstance(origin, ac.TimeSamples) else None
    is_same = opened and path.is_file() and os.path.samestat(opened, path.stat())
    return [file_record(path) if is_same else {'name': path.name}]


def note_geometry_file(mics: ac.MicGeom, path: Path) -> None:
    """Let a geometry remember its file, for as long as it keeps the positions."""
    mics.provenance = {'file': file_record(path), 'positions': content_digest(mics.pos_total)}


def _geometry_file(mics: ac.MicGeom) -> dict[str, Any] | None:
    noted = getattr(mics, 'provenance', None)
    if isinstance(noted, dict) and noted.get('positions') == content_digest(mics.pos_total):
        return dict(noted['file'])
    return {'name': Path(mics.file).name} if mics.file else None
