"""Samples that a file keeps as one named two-dimensional array, as HDF5, MATLAB and NumPy files do."""

from abc import abstractmethod
from pathlib import Path

from ...core.arrays import Array
from ...core.limits import check_channels
from .contents import Contents, find_channel_axis, find_samples
from .rates import stated_rates
from .sample_file import Choice, SampleFile
from .scaling import stated_scaling


class MatrixSamples(SampleFile):
    """Integers keep their values, unless the file states a scale factor."""

    def __init__(self, path: Path, contents: Contents, choice: Choice) -> None:
        self.dataset = find_samples(contents, path, choice.dataset)
        array = contents.arrays[self.dataset]
        self._channel_axis = find_channel_axis(array.shape, choice.channel_axis, f'{path}: {self.dataset}')
        shape = int(array.shape[1 - self._channel_axis]), int(array.shape[self._channel_axis])
        check_channels(shape[1])
        notes = contents.notes(self.dataset)
        self.scaling = stated_scaling(notes, self.dataset, shape[1], array.dtype.kind != 'f', path)
        super().__init__(path, shape, f'{self.dataset}:{self._channel_axis}{":scaled" if self.scaling else ""}')
        self.rates, self.metadata = stated_rates(notes, self.dataset), notes
        self.metadata.samples_at = self.dataset
        self.unscaled_type = None if self.scaling else array.dtype

    @abstractmethod
    def _stored(self, start: int, stop: int) -> Array:
        """Return the stored numbers of these samples, (samples, channels)."""

    def _rows(self, array: Array, start: int, stop: int) -> Array:
        return array[start:stop] if self._channel_axis else array[:, start:stop].T

    def _read(self, start: int, stop: int) -> Array:
        stored = self._stored(start, stop)
        return stored * self.scaling.factors + self.scaling.offsets if self.scaling else stored
