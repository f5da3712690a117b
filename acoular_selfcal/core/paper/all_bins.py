"""Runs a method bin by bin, and turns its results into one estimate."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array, remove_gains
from ..findings import Finding
from ..limits import FEWEST_CHANNELS
from ..model.bound import bound_of, fisher_information
from ..model.identifiability import TYPICAL_SNR, design_frequency, find_freedom, mirror_images, typical_sources
from ..model.manifold import Manifold
from ..model.redundancy import channel_kinds
from ..problem import Estimate, Problem
from .atoms import strongest_apart
from .bins import FAINT, Bin, BinFailedError, BinResult
from .sources import locate_sources, source_powers

# A phase this uncertain is worse than that of most uncalibrated arrays.
_USELESS_DEGREES = 10
# The averages assumed where many sources hide their number: those of a long recording.
_MANY_AVERAGES = 1e4


def check_size(problem: Problem, name: str, max_channels: int, max_points: int) -> None:
    """Refuse what a method cannot solve in reasonable time."""
    channels, points = problem.manifold.sensors.count, problem.manifold.grid.shape[1]
    if channels > max_channels:
        raise ValueError(
            f'{name} is limited to {max_channels} channels, and this array has {channels}. Use CovarianceFit.'
        )
    if points > max_points:
        raise ValueError(
            f'{name} is limited to {max_points:,} grid points, and this grid has {points:,}. '
            'Use a coarser grid, or CovarianceFit.'
        )


def solve_bins(
    problem: Problem,
    name: str,
    solve_bin: Callable[[Bin], BinResult],
    n_jobs: int = 1,
    waveforms: Callable[[float], Array] | None = None,
) -> Estimate:
    """Solve each bin by itself. For `n_jobs` other than 1, `solve_bin` must pickle."""
    if len(problem.takes) > 1:
        raise ValueError(f'{name} takes one recording, not {len(problem.takes)}. Use CovarianceFit to join several.')
    if problem.manifold.sensors.count < FEWEST_CHANNELS:
        raise ValueError(f'{name} needs at least 3 usable channels.')
    tasks = bins_of(problem, waveforms)
    if n_jobs == 1:
        pending = (_attempt(solve_bin, task) for task in tasks)
    else:
        from joblib import Parallel, delayed

        pending = Parallel(n_jobs, return_as='generator')(delayed(_attempt)(solve_bin, task) for task in tasks)
    steps = problem.progress(range(len(problem.frequencies)), name)
    return _gather(problem, name, [outcome for outcome, _ in zip(pending, steps, strict=True)])


def bins_of(problem: Problem, waveforms: Callable[[float], Array] | None = None) -> Iterator[Bin]:
    """Yield the bins of the first take as tasks."""
    manifold, take = problem.manifold, problem.takes[0]
    points = np.hstack([take.known_sources, manifold.grid])
    kinds, tilts = channel_kinds(manifold.sensors), _exact_tilts(manifold)
    centroids = problem.frequencies if take.centroids is None else take.centroids
    for frequency, centroid, csm in zip(problem.frequencies, centroids, take.csm, strict=True):
        with np.errstate(divide='ignore', invalid='ignore'):
            steering = manifold.steering(np.array([centroid]), points)[0].T
        blocks = None
        if waveforms and take.snapshots:
            blocks = take.snapshots(frequency).T, waveforms(frequency).T
            if blocks[1].shape != (take.known_sources.shape[1], blocks[0].shape[1]):
                raise ValueError(
                    f'The waveforms hold {len(blocks[1])} signals in {blocks[1].shape[1]} blocks, but there are '
                    f'{take.known_sources.shape[1]} known sources and {blocks[0].shape[1]} recorded blocks. '
                    'Give one signal for each known source, as long as the recording and analysed in the same way.'
                )
        task = Bin(
            float(centroid),
            np.array(csm, dtype=complex),
            float(take.num_snapshots or np.inf),
            np.where(np.isfinite(steering).all(axis=0), steering, 0),
            take.known_sources.shape[1],
            problem.num_sources,
            problem.references,
            kinds,
            tilts,
            blocks,
            take.snapshots_estimated,
        )
        # So few averages would have left it nearly singular. It is many sources that look like them.
        crowded = task.snapshots_estimated and task.num_snapshots < 3 * len(csm) and not task.singular
        yield replace(task, num_snapshots=_MANY_AVERAGES) if crowded else task


def _exact_tilts(manifold: Manifold) -> Array:
    """Return the tilts (Q, T) that stay free however many distant sources there are."""
    if manifold.far_field and not manifold.sensors.has_velocity:
        frequency = design_frequency(manifold)
        sources = typical_sources(manifold, frequency, 2, np.zeros((3, 0)))
        freedom = find_freedom(manifold, frequency, sources, on_grid=True)
        if freedom.count == freedom.tilts:
            return freedom.changes[manifold.sensors.count :]
    return np.zeros((manifold.sensors.count, 0))


def _attempt(solve_bin: Callable[[Bin], BinResult], task: Bin) -> BinResult | str:
    """Return the result in the scale of the references, or the reason for none."""
    try:
        result = _as_noise_free(solve_bin, task) or solve_bin(task)
    except (BinFailedError, np.linalg.LinAlgError) as error:
        return str(error)
    factor = task.common_factor(result.corrections)
    return replace(result, corrections=result.corrections / factor, powers=result.powers / abs(factor) ** 2)


def _as_noise_free(solve_bin: Callable[[Bin], BinResult], task: Bin) -> BinResult | None:
    """Solve a singular import as one without noise, and keep that if no more sources than its rank explain it."""
    if task.snapshots_estimated and task.singular:
        exact = replace(task, num_snapshots=np.inf)
        with suppress(BinFailedError):
            result, count = solve_bin(exact), exact.subspace.count
            if (
                len(strongest_apart(exact.dictionary[0], result.powers, FAINT * result.powers.max(), count + 1))
                <= count
            ):
                return result
    return None


def _gather(problem: Problem, name: str, outcomes: list[BinResult | str]) -> Estimate:
    """Join the bins' results, locate the sources for the whole band, and say what the scene leaves open."""
    manifold, take, frequencies = problem.manifold, problem.takes[0], problem.frequencies
    known = take.known_sources.shape[1]
    solved = np.array([isinstance(outcome, BinResult) for outcome in outcomes], dtype=bool)
    results = [outcome for outcome in outcomes if isinstance(outcome, BinResult)]
    failures = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    notes = [
        Finding('unsolved', f'{name} left {count} of {len(solved)} bins unsolved: {reason}.')
        for reason, count in failures.items()
    ]
    gains = np.ones((len(solved), manifold.sensors.count), dtype=complex)
    if not results:
        return Estimate(gains, solved, np.zeros((3, 0)), np.zeros((len(solved), 0)), doubts=tuple(notes))

    gains[solved] = [1 / result.corrections for result in results]
    spectra = np.zeros((len(solved), known + manifold.grid.shape[1]))
    spectra[solved] = [result.powers for result in results]
    diagnostics = {figure: np.zeros(len(solved)) for figure in results[0].figures}
    for figure, values in diagnostics.items():
        values[solved] = [result.figures[figure] for result in results]
    counts = [result.source_count for result in results if result.source_count]
    count = round(float(np.median(counts))) if 2 * len(counts) >= len(results) else None

    corrected = remove_gains(take.csm, gains)
    positions = locate_sources(
        manifold, frequencies[solved], corrected[solved], spectra[solved], take.known_sources, count
    )
    # A known source's power goes to the grid point nearest to it.
    for source, powers in zip(take.known_sources.T, spectra.T, strict=False):
        spectra[:, known + np.argmin(np.linalg.norm(manifold.grid.T - source, axis=1))] += powers
    diagnostics['spectrum'] = spectra[:, known:]

    frequency = float(np.clip(design_frequency(manifold), frequencies[solved].min(), frequencies[solved].max()))
    freedom = find_freedom(manifold, frequency, positions, problem.references, known, on_grid=True)
    # With so much left open, the smallest correction says little about the array.
    hopeless = freedom.count - freedom.tilts >= manifold.sensors.count / 2
    if mirror_images(manifold, problem.references, take.known_sources):
        notes.append(
            Finding(
                'mirror_image',
                'Inverted velocity channels fit as well if all sources are mirrored. They were taken as not inverted.',
            )
        )
    left_open = tuple(Finding('not_unique', note) for note in freedom.notes)
    return Estimate(
        gains,
        solved,
        positions,
        source_powers(manifold, frequencies, corrected, positions),
        doubts=left_open if hopeless else _crowding_doubts(problem, frequency, positions),
        notes=(*notes, *(() if hopeless else left_open)),
        diagnostics=diagnostics,
    )


def _crowding_doubts(problem: Problem, frequency: float, sources: Array) -> tuple[Finding, ...]:
    """Object where so many sources cancel in the cross-spectra that the averages cannot fix the phases."""
    manifold, take = problem.manifold, problem.takes[0]
    if sources.shape[1] < manifold.sensors.count - 1 or take.snapshots_estimated or not take.num_snapshots:
        return ()
    fisher = fisher_information(
        manifold, frequency, sources, TYPICAL_SNR, problem.references, take.known_sources.shape[1], on_grid=True
    )
    phase = bound_of(fisher, take.num_snapshots, manifold.far_field).rms_deg
    if not _USELESS_DEGREES < phase < np.inf:
        return ()
    text = (
        f'With {sources.shape[1]} sources and {manifold.sensors.count} channels, {take.num_snapshots:.0f} averages fix '
        f'the phases only to about {phase:.0f}°. Record fewer sources at a time, or for much longer.'
    )
    return (Finding('too_many_sources', text),)
