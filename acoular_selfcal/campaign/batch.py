"""Calibrating the recordings of a campaign, and resuming where an earlier run stopped."""

import threading
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import acoular as ac

from .._support.checksums import file_record
from .._support.failures import one_line
from .._support.progress import with_progress
from ..calibration import Calibration
from ..calibration.summary import counted
from ..core.errors import SelfCalWarning
from ..io.formats.detection import format_of
from ..io.text import PathLike, existing_file
from .drift import changes_since, drift_table
from .folder import list_recordings, result_names
from .recipe import Recipe
from .records import TABLES, Change, ChannelDrift, Entry, is_own_table, write_table
from .workers import run_each

# HDF5, Numba's thread pool and the record of warnings each belong to the whole process, and a worker may have threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Campaign:
    """The result of `calibrate_campaign`. The same three tables are in its folder as CSV files."""

    #: An `Entry` for each recording, in the given order.
    entries: list[Entry]
    #: A `Change` for each channel of each reliable recording.
    changes: list[Change]
    #: A `ChannelDrift` for each channel. Empty if no recording is reliable.
    drift: list[ChannelDrift]
    #: The calibration file against which changes are measured.
    baseline: Path | None


def calibrate_campaign(
    recordings: PathLike | Iterable[PathLike],
    folder: PathLike,
    *,
    steer: ac.SteeringVector,
    baseline: PathLike | None = None,
    n_jobs: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Campaign:
    """Calibrate recordings of one array one by one, and tabulate how its channels drift.

    A recording that fails is noted and passed over. Calling again does only what is still missing.

    Parameters
    ----------
    recordings
        Files that `read_recording` opens, patterns such as ``run*.h5``, or folders of such files.
    folder
        Receives ``NAME.cal.h5`` for each recording, and the tables.
    steer
        The array, environment and grid. The geometry's `invalid_channels` mask the recordings too. A flow that a
        recording states is used if ``steer.env`` is a plain `acoular.Environment`.
    baseline
        The calibration file to compare with. By default that of the first reliable recording.
    n_jobs
        Processes, as in joblib: -1 is one for each core.
    scheduler
        The address of a Dask scheduler, whose workers then do the work. They need this package, and must see the
        recordings under the same paths.
    force
        Replace results that stem from other settings or other recordings. Without it they are an error.
    progress
        Show a progress bar on a terminal.
    **settings
        Any of these.

        estimator, reference_channels, known_sources, num_sources
            As in `SelfCalibratedSpectra`.
        sample_freq, dataset, channel_axis, channels, start, stop
            As in `read_recording`.
        takes
            Pairs (start, stop) in seconds. Each recording is cut into these takes.
        band, block_size
            The band to solve, (low, high) in Hz, and the samples in a block of the FFT. By default all bins of 1024.
        keep_speed_of_sound
            True keeps ``steer.env.c`` against a speed that a recording states. By default it is kept unless it is
            343 m/s.
        level_factors, channel_names
            A level calibration to apply first, and names for the tables: one for each channel before masking.

    Returns
    -------
    Campaign
        The rows of the three tables, and the baseline's file.

    Warns
    -----
    SelfCalWarning
        With the number of failed and unreliable recordings, if there are any.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> mics = sc.read_geometry('minidsp_uma-16')
    >>> signal = ac.WNoiseGenerator(sample_freq=16000, num_samples=16000)
    >>> sound = next(sc.VectorSensorSource(signal=signal, mics=mics, loc=(0.3, 0.2, 1)).result(16000))
    >>> rng = np.random.default_rng(0)
    >>> gains = rng.uniform(0.8, 1.2, 16)
    >>> np.save('run1.npy', gains * (sound + rng.normal(0, 0.05, sound.shape)))
    >>> gains[3] *= 1.2  # channel 3 drifts
    >>> np.save('run2.npy', gains * (sound + rng.normal(0, 0.05, sound.shape)))
    >>> grid = ac.RectGrid(x_min=-0.6, x_max=0.6, y_min=-0.6, y_max=0.6, z=1, increment=0.1)
    >>> steer = ac.SteeringVector(grid=grid, mics=mics)
    >>> campaign = sc.calibrate_campaign('run*.npy', 'results', steer=steer, sample_freq=16000, block_size=128)
    >>> [row.channel for row in campaign.drift if row.times_drifted]
    [3]
    """
    recipe, folder = Recipe(steer=steer, **settings), Path(folder)
    paths = list_recordings(recordings)
    targets = dict(zip(paths, (folder / name for name in result_names(paths)), strict=True))
    reference = None if baseline is None else Calibration.load(baseline)
    # This also checks the steering vector, whose mistakes should end the run now and not fail every recording.
    digest = recipe.digest
    _prepare_folder(folder, force)

    entries: dict[Path, Entry] = {}
    for path in with_progress(paths, 'Looking for earlier results', show=progress):
        if entry := _earlier_result(recipe, digest, path, targets[path], force, baseline):
            entries[path] = entry
    waiting = [path for path in paths if path not in entries]
    results = run_each(
        partial(_calibrate, recipe, digest), [str(path.absolute()) for path in waiting], n_jobs, scheduler
    )
    for result, path in zip(with_progress(results, 'Recordings', len(waiting), progress), waiting, strict=True):
        entries[path] = _store(result, path, targets[path])

    campaign = _compare([entries[path] for path in paths], reference, None if baseline is None else Path(baseline))
    for kind, rows in ((Entry, campaign.entries), (Change, campaign.changes), (ChannelDrift, campaign.drift)):
        write_table(kind, rows, folder)
    statuses = [entry.status for entry in campaign.entries]
    if set(statuses) != {'good'}:
        warnings.warn(
            f'Of {counted(len(statuses), "recording")}, {statuses.count("failed")} failed and '
            f'{statuses.count("unreliable")} gave an unreliable result. See {folder / TABLES[Entry]}.',
            SelfCalWarning,
            stacklevel=2,
        )
    return campaign


def _prepare_folder(folder: Path, force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f'{folder} is a file. A campaign needs a folder for its results.')
    folder.mkdir(parents=True, exist_ok=True)
    for kind, name in TABLES.items():
        if (folder / name).exists() and not force and not is_own_table(kind, folder / name):
            raise _in_the_way(folder / name, 'is not from a campaign')


def _in_the_way(path: Path, why: str) -> FileExistsError:
    return FileExistsError(
        f'{path} exists, and {why}. Choose another folder, or replace it with --force (force=True in Python).'
    )


def _origin(digest: str, recording: Path) -> dict[str, str]:
    return {'recipe_digest': digest, 'recording_digest': file_record(existing_file(recording))['sha256'][:32]}


def _earlier_result(
    recipe: Recipe, digest: str, path: Path, target: Path, force: bool, baseline: PathLike | None
) -> Entry | None:
    """Return the entry for a recording that needs no work."""
    if not target.exists():
        return None
    try:
        origin = _origin(digest, path)
    except (OSError, ValueError) as error:
        return Entry(path, 'failed', message=one_line(error))
    try:
        calibration = Calibration.load(target)
    except ValueError:
        why = 'is damaged or no calibration'
    else:
        same_recipe = calibration.settings.get('recipe_digest') == digest and recipe.has_same_speed(calibration)
        if same_recipe and origin.items() <= calibration.settings.items():
            entry = _entry(calibration, path, target, resumed=True)
            if not (ignored := _ignored_by_first_release(recipe, calibration, path)):
                return entry
            if not force or (baseline is not None and target.samefile(baseline)):
                message = f'This result is from a release that ignored the {ignored} in the file. Redo it with --force.'
                return replace(entry, status='unreliable', message=message)
        why = f'stems from another recording than {path} holds now' if same_recipe else 'stems from other settings'
    if baseline is not None and target.samefile(baseline):
        raise FileExistsError(f'{target} {why}, but is the baseline and is never overwritten. Choose another folder.')
    if not force:
        raise _in_the_way(target, why)
    return None


def _ignored_by_first_release(recipe: Recipe, calibration: Calibration, path: Path) -> str | None:
    """Name what the recording states and an old result took for errors of the microphones."""
    if 'provenance' in calibration.settings or format_of(path) != 'hdf5':
        return None
    try:
        with warnings.catch_warnings(action='ignore'):
            recording = recipe.read(path)
    except (OSError, ValueError):
        return 'statements that are now refused'
    medium = recording.stated_medium
    if (medium.mach or medium.flow_doubt) and calibration.settings.get('environment') == 'Environment':
        return 'flow'
    scaling = getattr(getattr(recording, 'data', None), 'scaling', None)
    return 'scale factors' if scaling and len(set(scaling.factors)) > 1 else None


def _calibrate(recipe: Recipe, digest: str, path: str) -> tuple[Calibration, list[str]] | ValueError:
    """Return the calibration and the warnings on the way, or the error. This runs in the workers."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True, action='always', category=SelfCalWarning) as caught:
        try:
            origin = _origin(digest, Path(path))
            calibration = recipe.calibrate([path])
        except Exception as error:  # No recording may stop the hundreds after it.
            return ValueError(one_line(error))
    messages = [str(warning.message) for warning in caught or () if warning.category is SelfCalWarning]
    return replace(calibration, settings={**calibration.settings, **origin}), messages


def _store(result: tuple[Calibration, list[str]] | Exception, path: Path, target: Path) -> Entry:
    if isinstance(result, Exception):
        return Entry(path, 'failed', message=one_line(result))
    calibration, messages = result
    calibration.save(target)
    for message in messages:
        warnings.warn(message if path.name in message else f'{path}: {message}', SelfCalWarning, stacklevel=3)
    return _entry(calibration, path, target, resumed=False)


def _entry(calibration: Calibration, path: Path, target: Path, resumed: bool) -> Entry:
    return Entry(
        recording=path,
        status='good' if calibration.reliable else 'unreliable',
        calibration_file=target,
        resumed=resumed,
        bad_channels=tuple(calibration.channel_numbers[list(calibration.bad_channels)].tolist()),
        message=' '.join(calibration.reasons),
        finding_codes=tuple(dict.fromkeys(finding.code for finding in calibration.findings)),
    )


def _compare(entries: list[Entry], baseline: Calibration | None, baseline_file: Path | None) -> Campaign:
    """Compare each reliable calibration with the baseline, holding only two in memory."""
    changes: list[Change] = []
    for index, entry in enumerate(entries):
        if entry.status != 'good' or entry.calibration_file is None:
            continue
        calibration = Calibration.load(entry.calibration_file)
        if baseline is None:
            baseline, baseline_file = calibration, entry.calibration_file
        try:
            with warnings.catch_warnings(record=True, action='always') as doubts:
                found = changes_since(baseline, calibration, entry.recording)
        except ValueError as error:
            message = f'It cannot be compared with the baseline: {one_line(error)}'
            entries[index] = replace(entry, status='failed', message=message)
        else:
            changes += found
            drifted = tuple(change.channel for change in found if change.significant)
            message = ' '.join(str(doubt.message) for doubt in doubts or ())
            entries[index] = replace(entry, drifted_channels=drifted, message=message)
    return Campaign(entries, changes, [] if baseline is None else drift_table(baseline, changes), baseline_file)
