"""A file's format, told by its content, and what to say of one that cannot be read."""

import re
import zipfile
from pathlib import Path

#: What the readers accept, for messages and help.
READABLE = 'HDF5, WAV, FLAC, MATLAB, NumPy, TDMS or UFF'

_UTF16_MARKS = (b'\xff\xfe', b'\xfe\xff')
_UFF = rb'(\xef\xbb\xbf)?\s*    -1 *[\r\n]+ +\d+[b \r\n]'
_AS_RECORDING = 'Export it as WAV, HDF5, MATLAB, TDMS or UFF58 with the program that wrote it.'
_FROM_ARRAY = "Load it in Python, and store it with numpy.savez('run.npz', data=samples, fs=rate)."
_UNPACK = 'Unpack it first.'
_FROM_VIDEO = 'Its sound is usually lossy, which alters level and phase. Use the original WAV or FLAC.'
_RAW = (
    'raw PCM, which states neither its channels nor its coding',
    'Give it a header, as in: sox -t raw -r 48000 -c 8 -e signed -b 16 run.raw run.wav',
)
_SIGNATURES = {
    rb'PK\x03\x04': ('a ZIP archive', _UNPACK),
    rb'\x1f\x8b': ('a gzip archive', _UNPACK),
    rb'7z\xbc\xaf|Rar!': ('a 7-Zip or RAR archive', _UNPACK),
    rb'%PDF': ('a PDF document', 'Check the order of the files.'),
    rb'\xd0\xcf\x11\xe0': ('an Office file, such as an Excel 97 workbook', 'Save a table as .xlsx or CSV.'),
    rb'....ftyp|\x1aE\xdf\xa3|RIFF....AVI ': ('a video container or an M4A file', _FROM_VIDEO),
    rb'BW64': ('a BW64 file', 'Convert it to RF64, as with: ffmpeg -i in.wav -c copy -rf64 always out.wav'),
    rb'wvpk|MAC .\x0f': ("a WavPack or Monkey's Audio file", 'Convert it to WAV or FLAC.'),
    rb'\x0e\x03\x13\x01': ('an HDF4 file', 'Convert it with h4toh5.'),
    rb'CDF[\x01\x02\x05]': ('a classic netCDF file', 'Convert it with: nccopy -k nc4 in.nc out.nc'),
    rb'MDF     |UnFinMF ': ('an ASAM MDF file', _AS_RECORDING),
    rb'LabVIEW Measurement': ('a LabVIEW text file (LVM)', 'Log to TDMS instead.'),
    rb'TDSh': ('the index of a TDMS file', 'Give the .tdms file beside it.'),
    rb'\xff[\xe0-\xfd\xff]': ('MP3, which alters level and phase, or raw PCM', f'Use the original. For PCM: {_RAW[1]}'),
    rb'PAR1': ('a Parquet file', _FROM_ARRAY),
    rb'\x80[\x02-\x05][\x95}\]c(]': ('a Python pickle, which is unsafe to load', _FROM_ARRAY),
    rb'.{0,200}HEAD acoustics': ('a HEAD acoustics file (HDF)', _AS_RECORDING),
}
_SUFFIXES = {
    ('.raw', '.pcm', '.bin', '.s16', '.s24', '.s32', '.f32'): _RAW,
    ('.xlsx', '.xlsm', '.ods'): ('a spreadsheet', _FROM_ARRAY),
    ('.dxd', '.dxz', '.d7d', '.d7z'): ('a Dewesoft file', _AS_RECORDING),
    ('.pti', '.bkc'): ('a Brüel & Kjær file', _AS_RECORDING),
    ('.ldsf', '.xtrp', '.trp'): ('a Simcenter Testlab file', _AS_RECORDING),
    ('.atfx', '.btf'): ('an ASAM ODS file', _AS_RECORDING),
}


def _head(path: Path) -> bytes:
    with path.open('rb') as file:
        return file.read(2056)


def format_of(path: Path) -> str | None:
    """Return 'hdf5', 'mat', 'npy', 'npz', 'xlsx', 'tdms' or 'uff'. None leaves audio, text and the unknown."""
    head = _head(path)
    # In MATLAB's files from version 7.3, the signature follows a user block.
    if any(head.startswith(b'\x89HDF\r\n\x1a\n', offset) for offset in (0, 512, 1024, 2048)):
        return 'hdf5'
    if head.startswith(_UTF16_MARKS):
        head = head.decode('utf-16', 'ignore').encode()
        return 'uff' if re.match(_UFF, head) else None
    for kind, signature in (
        ('mat', rb'MATLAB 5|.{124}(\x00\x01IM|\x01\x00MI)'),
        ('npy', rb'\x93NUMPY'),
        ('tdms', rb'TDSm'),
        ('uff', _UFF),
    ):
        if re.match(signature, head, re.DOTALL):
            return kind
    if head.startswith(b'PK\x03\x04'):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile:
            raise ValueError(f'{path} is not a text file, but a damaged workbook or archive. Copy it again.') from None
        if 'xl/workbook.xml' in names:
            return 'xlsx'
        return 'npz' if names and all(name.endswith('.npy') for name in names) else None
    # Version 4 has no signature, but begins with a small number.
    return 'mat' if path.suffix.lower() == '.mat' and b'\0' in head[:4] else None


def foreign_format(path: Path) -> tuple[str, str] | None:
    """Return the name of a format that no reader takes as a recording, and the remedy."""
    head = _head(path)
    by_suffix = (found for suffixes, found in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    by_content = (found for signature, found in _SIGNATURES.items() if re.match(signature, head, re.DOTALL))
    return next(by_suffix, None) or next(by_content, None)


def has_audio_signature(path: Path) -> bool:
    """Tell whether the file begins as WAV, FLAC, AIFF or CAF do."""
    return bool(re.match(rb'(RIFF|RIFX|RF64)....WAVE|riff\.\x91|fLaC|FORM....AIF|caff\0', _head(path), re.DOTALL))


def may_be_audio(path: Path) -> bool:
    """Tell whether to ask libsndfile, which takes some raw samples and UTF-16 for MP3, and complains aloud."""
    return has_audio_signature(path) or not (foreign_format(path) or _head(path).startswith(_UTF16_MARKS))


def not_a_recording(path: Path, cause: str = '') -> ValueError:
    """Return the error for a file that no reader takes."""
    head = _head(path)
    if has_audio_signature(path):
        return ValueError(f'{path} is an audio file that cannot be read ({cause}). Copy or export it again.')
    if known := foreign_format(path):
        return ValueError(f'{path} is {known[0]}. {known[1]}')
    what, remedy = 'of no known format', _AS_RECORDING
    if head.startswith(_UTF16_MARKS) or not re.search(rb'[\x00-\x08]', head):
        what, remedy = 'text, such as CSV or XML', f'If it is the geometry, pass it as --mics. Otherwise: {_FROM_ARRAY}'
    return ValueError(f'{path} is not a readable {READABLE} recording, but {what}. {remedy}')
