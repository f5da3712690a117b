"""From the inputs of a `SelfCalibratedSpectra` to a `Problem`, and from its solution to a `Calibration`."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import acoular as ac

import numpy as np

from .._support.progress import with_progress
from ..calibration import Calibration
from ..core import pipeline
from ..core.arrays import Array
from ..core.limits import check_num_sources
from ..core.model.directions import normalised
from ..core.model.sphere import check_outside
from ..core.problem import Problem, Take, no_progress
from ..core.screening.csm import check_autopowers
from ..version import __version__
from .geometry.manifold import manifold_of
from .geometry.medium import check_medium
from .geometry.propagation import mach_vector
from .messages import name_channels
from .provenance import origin_of, provenance_of
from .recordings import (
    Blocks,
    averages_of,
    averages_samples,
    can_be_reread,
    channel_numbering,
    checked_frequencies,
    geometry_numbering,
    num_channels_of,
    source_numbering,
)


class Job:
    """The inputs of one self-calibration. Creating it checks all that can be checked without a CSM."""

    def __init__(self, block: Any, recordings: list[ac.PowerSpectra]) -> None:
        self.block, self.recordings = block, recordings
        self.frequencies = checked_frequencies(recordings[0])
        self.manifold = manifold_of(block.steer)
        self.num_channels = self.manifold.sensors.count
        self._check_recordings()
        self.numbering = channel_numbering(recordings[0].source, self.num_channels, block.steer.mics)
        self.bins = np.unique(np.concatenate([np.array(each.indices, dtype=int) for each in recordings]))
        self.known_sources = self._known_sources()
        self.references = tuple(dict.fromkeys(block.reference_channels))
        self._check_settings()
        self.blocks = [Blocks(each) if averages_samples(each) else None for each in recordings]
        self.averages = [block.num_snapshots or averages_of(each) for each in recordings]

    @property
    def settings(self) -> dict[str, Any]:
        """How the calibration is made."""
        steer, first, sphere = self.block.steer, self.recordings[0], self.manifold.sphere
        return {
            'version': __version__,
            'estimator': self.block.estimator.settings,
            'num_sources': self.block.num_sources,
            'num_snapshots': self.averages,
            'reference_channels': list(self.references),
            'known_sources': [points.tolist() for points in self.known_sources],
            'band': [self.frequencies[self.bins].min(), self.frequencies[self.bins].max()],
            'num_channels_total': self.numbering.total,
            'positions_total': steer.mics.pos_total.tolist(),
            'steering': type(steer).__name__,
            **({'sphere': {'center': sphere.centre[:, 0].tolist(), 'radius': sphere.radius}} if sphere else {}),
            'environment': type(steer.env).__name__,
            'speed_of_sound': steer.env.c,
            'mach': None if (mach := mach_vector(steer.env)) is None else mach.tolist(),
            **{name: getattr(first, name) for name in ('block_size', 'window', 'overlap')},
        }

    def solve(self, csms: list[Array]) -> Calibration:
        """Return the calibration, given the CSM of each recording."""
        takes = []
        for csm, averages, known, blocks in zip(csms, self.averages, self.known_sources, self.blocks, strict=True):
            check_autopowers(csm, self.frequencies)
            protected = np.ascontiguousarray(csm, dtype=complex).view()
            protected.flags.writeable = False
            again = blocks if blocks and can_be_reread(blocks.source) else None
            takes.append(
                Take(
                    protected,
                    averages,
                    known,
                    snapshots=again,
                    samples=again.samples if again else None,
                    num_samples=again.source.num_samples if again else 0,
                    window=blocks.window if blocks else None,
                    hop=blocks.hop if blocks else 0,
                )
            )
        progress = with_progress if self.block.progress else no_progress
        problem = Problem(
            self.frequencies,
            tuple(takes),
            self.manifold,
            references=self.references,
            num_sources=self.block.num_sources,
            progress=progress,
            sample_freq=self.recordings[0].sample_freq,
        )
        fields = pipeline.calibrate(problem, self.block.estimator.solve, self.bins)
        numbers = self.numbering.numbers
        findings = tuple(replace(one, text=name_channels(one.text, numbers)) for one in fields.pop('findings'))
        return Calibration(
            **fields,
            findings=findings,
            mic_positions=self.manifold.sensors.positions,
            mic_axes=self.manifold.sensors.axes,
            channel_numbers=numbers,
            sample_freq=self.recordings[0].sample_freq,
            grid=self.manifold.grid,
            grid_shape=self.block.steer.grid.shape,
            far_field=self.manifold.far_field,
            settings=self.settings | {'provenance': provenance_of(self.recordings, self.block.steer.mics)},
        )

    def _check_recordings(self) -> None:
        numberings = [geometry_numbering(self.block.steer.mics)]
        for number, recording in enumerate(self.recordings):
            name = f'Recording {number}' if len(self.recordings) > 1 else 'The recording'
            frequencies, count = checked_frequencies(recording), num_channels_of(recording)
            if count != self.num_channels:
                raise ValueError(
                    f'{name} has {count} channels, but the geometry has {self.num_channels}. '
                    'Check that they belong together, and that both have the same invalid_channels.'
                )
            if frequencies.shape != self.frequencies.shape or not np.allclose(frequencies, self.frequencies, rtol=1e-6):
                raise ValueError(
                    f'{name} has other frequencies than the first. Use one sample rate and one block size for all.'
                )
            if medium := getattr(origin_of(recording), 'stated_medium', None):
                check_medium(medium, self.block.steer.env, name)
            numberings.append(source_numbering(recording.source, count))
        # Masks of the same number of channels refer to the same channels, and must agree.
        for one, other in combinations(numberings, 2):
            if one.total == other.total and one.masked != other.masked:
                raise ValueError(
                    f'The recordings and the geometry mask different channels, {one.masked} and {other.masked}. '
                    'Give all the same invalid_channels.'
                )
        if self.num_channels < 2:
            raise ValueError('Self-calibration compares channels, and needs at least two.')

    def _check_settings(self) -> None:
        num_sources, num_snapshots = self.block.num_sources, self.block.num_snapshots
        if not self.bins.size:
            raise ValueError('freq_data selects no bin. Check its ind_low, ind_high and freq_range.')
        if outside := [channel for channel in self.references if not 0 <= channel < self.num_channels]:
            raise ValueError(
                f'The reference_channels {outside} are out of range. They count the valid channels, '
                f'from 0 to {self.num_channels - 1}.'
            )
        least = max(1, *(points.shape[1] for points in self.known_sources))
        if num_sources is not None and num_sources < least:
            raise ValueError(f'num_sources includes the known sources, and must be at least {least}, or None.')
        check_num_sources(num_sources, self.num_channels)
        if num_snapshots is not None and not num_snapshots >= 1:
            raise ValueError(f'num_snapshots must be at least 1, or None, but is {num_snapshots}.')

    def _known_sources(self) -> list[Array]:
        given, count = self.block.known_sources, len(self.recordings)
        one_each = isinstance(self.block.freq_data, list) and isinstance(given, list | tuple) and len(given) > 0
        if one_each and len(given) != count:
            raise ValueError(
                f'known_sources lists {len(given)} entries for {count} recordings. Give an array or None for each, '
                'or one NumPy array for all.'
            )
        return [self._points(entry) for entry in (given if one_each else [given] * count)]

    def _points(self, given: Any) -> Array:
        try:
            points = np.array([] if given is None else given, dtype=float)
        except (ValueError, TypeError):
            points = np.full(3, np.nan)
        if not points.size:
            return np.zeros((3, 0))
        if points.ndim not in (1, 2) or len(points) != 3 or not np.isfinite(points).all():
            raise ValueError('known_sources must hold finite x, y and z as three rows, with a column for each source.')
        points = points.reshape(3, -1)
        if self.manifold.far_field:
            return normalised(points)
        if (points[:, :, None] == self.manifold.sensors.positions[:, None]).all(axis=0).any():
            raise ValueError('One of the known_sources lies on a sensor. Check its position.')
        check_outside(self.manifold.sphere, points, 'known_sources')
        return points
