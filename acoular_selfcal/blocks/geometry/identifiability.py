"""What an array can tell about its own gains, without any recording."""

from collections.abc import Sequence
from dataclasses import replace

import acoular as ac

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.model.bound import NOISE_MODELS, Bound, bound_of, fisher_information, span
from ...core.model.directions import normalised, unit_vectors
from ...core.model.identifiability import design_frequency
from ...core.model.manifold import Manifold
from ...core.model.solvability import Identifiability, assess
from ...core.model.sphere import check_outside
from ..messages import name_channels
from ..recordings import geometry_numbering
from .manifold import manifold_of
from .sensors import sensors_of

MAX_SOURCES = 1000


def check_identifiability(
    array: ac.SteeringVector | ac.MicGeom,
    num_sources: int,
    *,
    frequency: float | None = None,
    reference_channels: Sequence[int] = (),
    known_sources: ArrayLike | None = None,
    source_positions: ArrayLike | None = None,
) -> Identifiability:
    """Say, before measuring, whether the gains are unique, what stays free, and what would settle it.

    It looks at one frequency bin. One complex factor, common to all channels, is always free and is left aside.

    Parameters
    ----------
    array
        A steering vector, whose grid says where sources may be. Or a geometry alone, for distant sources: on one side
        of a line array, in the plane of two-axis vector sensors, and otherwise anywhere.
    num_sources
        Uncorrelated sources, the known ones included. Up to 1000.
    frequency
        In Hz. By default that at which neighbouring sensors are half a wavelength apart.
    reference_channels
        Positions in the CSM of channels whose gain is known.
    known_sources
        Positions in metres or directions of K calibrators, (3, K).
    source_positions
        Where the other sources are, though the estimator does not know it, (3, `num_sources` - K). By default they
        are well apart and at no special angle, so give them if yours are close together or on a sensor's axis.

    Returns
    -------
    Identifiability
        Print it, or read these fields. ``to_dict()`` gives all of them as plain JSON values.

        unique
            True if no other gains nearby fit, and no set of velocity channels can be inverted.
        free, remedies, caveats
            Sentences. Any one remedy is enough, except that a free sign needs its own.
        num_free
            How many combinations of levels and phases are free.
        fisher_rank, num_parameters
            Of the Fisher matrix over gains, source positions, powers and each channel's noise. Its null space decides
            `num_free`.
        bound_db, bound_deg
            The Cramér–Rao bound at 10 dB SNR and 1000 averages, RMS over the channels; None for what is free. Above
            1 dB or 5°, a caveat calls the solution weak.
        least_snapshots, coarray_equations, coarray_unknowns
            The paper's counting conditions. They are no proof either way.
        coarray, weights
            The U distinct separations of the sensors in metres, (3, U), and how often each occurs, (U). Separations
            count as equal within 0.5 % of the smallest spacing.
        redundancy_rank
            How many combinations of phases follow from equal separations alone: at most the channels less two.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> line = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(8)))
    >>> sc.check_identifiability(line, num_sources=3).unique
    False
    >>> sc.check_identifiability(line, num_sources=3, reference_channels=[0, 1]).unique
    True
    """
    manifold = _manifold(array)
    known = np.zeros((3, 0)) if known_sources is None else _points(manifold, known_sources, 'known_sources')
    others = None if source_positions is None else _points(manifold, source_positions, 'source_positions')
    least = max(1, known.shape[1])
    if num_sources not in range(least, MAX_SOURCES + 1):
        raise ValueError(f'num_sources counts the known sources too, and must be from {least} to {MAX_SOURCES}.')
    if others is not None and others.shape[1] + known.shape[1] != num_sources:
        raise ValueError(f'source_positions must hold the {num_sources - known.shape[1]} sources that are not known.')
    frequency = design_frequency(manifold) if frequency is None else _positive(frequency, 'frequency')
    result = assess(manifold, frequency, int(num_sources), _references(manifold, reference_channels), known, others)

    numbers = geometry_numbering(array if isinstance(array, ac.MicGeom) else array.mics).numbers
    free, remedies = (tuple(name_channels(text, numbers) for text in texts) for texts in (result.free, result.remedies))
    return replace(result, free=free, remedies=remedies)


def cramer_rao_bound(
    steer: ac.SteeringVector | ac.MicGeom,
    frequency: float,
    source_positions: ArrayLike,
    *,
    snr_db: ArrayLike,
    num_snapshots: float,
    reference_channels: Sequence[int] = (),
    num_known: int = 0,
    noise: str = 'unknown',
) -> Bound:
    """Return the least standard errors of gains and source positions that one bin allows an unbiased estimator.

    Parameters
    ----------
    steer
        As `array` in `check_identifiability`. Directions vary along the grid if it is one circle, and otherwise in two
        angles. Positions vary in three coordinates.
    frequency
        In Hz.
    source_positions
        Positions in metres or directions of N uncorrelated sources, (3, N).
    snr_db
        A source's power over the noise of one channel, from -40 to 80 dB: one value, or one for each source.
    num_snapshots
        Independent averages.
    reference_channels
        Channels whose gain is known. Without any, errors count from the average of all channels. With all channels,
        the result is the bound of a calibrated array.
    num_known
        How many of the sources, counted from the first, are at known positions.
    noise
        'unknown' in each channel; unknown but 'equal' in all before the gains; or 'known'.

    Returns
    -------
    Bound
        `std_db` and `std_deg` (channels), `std_sources` (N) in degrees of arc or in metres, and their root mean squares
        `rms_db`, `rms_deg` and `rms_sources`, which include the references' zeros. What is free comes out infinite.

    Examples
    --------
    >>> import acoular as ac
    >>> import numpy as np
    >>> import acoular_selfcal as sc
    >>> line = ac.MicGeom(pos_total=np.outer([0.05, 0, 0], range(8)))
    >>> steer = sc.PlaneWaveSteeringVector(grid=sc.DirectionGrid(), mics=line)
    >>> sources = sc.DirectionGrid(azimuth=[78, 90, 102]).pos
    >>> bound = sc.cramer_rao_bound(steer, 3430, sources, snr_db=10, num_snapshots=1000, reference_channels=[0, 1])
    >>> print(f'{bound.rms_db:.3f} dB, {bound.rms_deg:.2f}°')
    0.065 dB, 1.50°
    """
    manifold = _manifold(steer)
    sources, levels = _points(manifold, source_positions, 'source_positions'), np.ravel(np.asarray(snr_db, dtype=float))
    count = sources.shape[1]
    if not 0 < count <= MAX_SOURCES or num_known not in range(count + 1):
        raise ValueError(f'There must be from 1 to {MAX_SOURCES} sources, and num_known from 0 to their number.')
    if len(levels) not in (1, count) or not ((levels >= -40) & (levels <= 80)).all():
        raise ValueError('snr_db must be one level from -40 to 80 dB, or one for each source.')
    if noise not in NOISE_MODELS:
        raise ValueError(f'noise must be one of {NOISE_MODELS}, not {noise!r}.')
    references, frequency = _references(manifold, reference_channels), _positive(frequency, 'frequency')
    fisher = fisher_information(manifold, frequency, sources, 10 ** (levels / 10), references, int(num_known), noise)
    return bound_of(fisher, _positive(num_snapshots, 'num_snapshots'), manifold.far_field)


def _manifold(array: ac.SteeringVector | ac.MicGeom) -> Manifold:
    if isinstance(array, ac.SteeringVector):
        manifold = manifold_of(array)
    elif isinstance(array, ac.MicGeom):
        manifold = _for_distant_sources(array)
    else:
        raise TypeError(f'The array must be a SteeringVector or a MicGeom, not {type(array).__name__}.')
    if manifold.sensors.count < 2:
        raise ValueError('The array has a single channel. Check that its geometry was loaded.')
    return manifold


def _for_distant_sources(mics: ac.MicGeom) -> Manifold:
    speed_of_sound = ac.Environment().c
    sensors = sensors_of(mics, speed_of_sound)
    extent = span(sensors.positions)
    axes = sensors.axes / sensors.sensitivity
    basis, sizes, _ = np.linalg.svd(np.hstack([extent, axes]), full_matrices=True)
    if np.sum(sizes > 1e-6) == 3 or (extent.shape[1] == 2 and not sensors.has_velocity):
        azimuth, elevation = np.meshgrid(np.arange(2.0, 360, 5), np.arange(12.0, 80, 5))
        directions = unit_vectors(azimuth.ravel(), elevation.ravel())
    else:
        directions = unit_vectors(np.arange(10.0, 171 if extent.shape[1] == 1 else 370))
    if extent.shape[1] == 1:
        # The line becomes the first axis. A level line with nothing to say otherwise looks along the ground.
        across = np.column_stack([axes, np.cross([0, 0, 1], extent[:, 0]), np.eye(3)])
        across -= extent @ (extent.T @ across)
        second = normalised(across[:, np.linalg.norm(across, axis=0) > 1e-3])[:, 0]
        basis = np.column_stack([extent, second, np.cross(extent[:, 0], second)])
    return Manifold.of_plane_waves(sensors, basis @ directions, speed_of_sound)


def _points(manifold: Manifold, given: ArrayLike, name: str) -> Array:
    points = np.array(given, dtype=float)
    if points.ndim not in (1, 2) or len(points) != 3 or not np.isfinite(points).all():
        raise ValueError(f'{name} must hold finite x, y and z as three rows, with a column for each source.')
    points = points.reshape(3, -1)
    if manifold.far_field:
        return normalised(points)
    check_outside(manifold.sphere, points, name)
    return points


def _references(manifold: Manifold, channels: Sequence[int]) -> list[int]:
    count = manifold.sensors.count
    if any(channel not in range(count) for channel in channels):
        raise ValueError(f'reference_channels must be from 0 to {count - 1}, but are {list(channels)}.')
    return sorted({int(channel) for channel in channels})


def _positive(value: float, name: str) -> float:
    if not 0 < value < np.inf:
        raise ValueError(f'{name} must be positive and finite, but is {value}.')
    return float(value)
