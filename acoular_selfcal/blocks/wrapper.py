"""What it takes to stand in for a `PowerSpectra` in every beamformer."""

import sys
from abc import abstractmethod
from typing import Any

import acoular as ac

import numpy as np
from traits.api import Property

from .._support.private_api import CHANNEL_CHECK
from ..core.arrays import Array
from ..core.screening.csm import check_hermitian, corrected_csm
from .beamformers.compatibility import calling_beamformer
from .caching.digests import content_digest
from .caching.file_cache import uses_file_cache
from .caching.memo import ContentDigest
from .caching.raw_csm import cached_csm, current_csm, samples_digest
from .recordings import checked_frequencies, num_channels_of


def _forwarded(name: str, *, settable: bool = False) -> Any:
    def get(wrapper: Any) -> Any:
        return getattr(wrapper._recordings()[0], name, None)

    def put(wrapper: Any, value: Any) -> None:
        if wrapper._recordings()[0] is None:
            raise ValueError(f'Set freq_data before {name}, which belongs to it.')
        for recording in wrapper._recordings():
            setattr(recording, name, value)

    return Property(get, put if settable else None, transient=True)


class SpectraWrapper(ContentDigest, ac.PowerSpectra):
    """The cross-spectra of `freq_data`, divided by gains that a subclass supplies."""

    #: The index of the first bin in use. This and the next six traits belong to `freq_data`, and are set there.
    ind_low = _forwarded('ind_low', settable=True)

    #: The index after the last bin in use.
    ind_high = _forwarded('ind_high', settable=True)

    #: The band in use, (low, high) in Hz.
    freq_range = _forwarded('freq_range', settable=True)

    #: Samples in a block of the FFT.
    block_size = _forwarded('block_size', settable=True)

    #: The window of the FFT.
    window = _forwarded('window', settable=True)

    #: The overlap of the blocks.
    overlap = _forwarded('overlap', settable=True)

    #: The floating-point type of the CSM.
    precision = _forwarded('precision', settable=True)

    #: The samples behind `freq_data`. (read-only)
    source = _forwarded('source')

    #: Their rate in Hz. (read-only)
    sample_freq = _forwarded('sample_freq')

    #: The indices of the bins in use. (read-only)
    indices = _forwarded('indices')

    #: The number of averaged blocks. (read-only)
    num_blocks = _forwarded('num_blocks')

    #: The name of `freq_data` in Acoular's file cache. (read-only)
    basename = _forwarded('basename')

    #: The number of channels, Q. (read-only)
    num_channels = Property()

    #: The corrected CSM (F, Q, Q) in the unit of the raw one, such as Pa²: ``raw[f, i, j] / (gains[f, i] *
    #: conj(gains[f, j]))``. (read-only)
    csm = Property()

    #: Its eigenvalues in rising order, (F, Q). (read-only)
    eigvals = Property()

    #: Its eigenvectors as columns, (F, Q, Q). (read-only)
    eigvecs = Property()

    _evd = Property()

    def fftfreq(self) -> Array:
        """Return the frequencies of all bins.

        Returns
        -------
        numpy.ndarray
            (F), in Hz.
        """
        return checked_frequencies(self._recordings()[0])

    def calc_csm(self) -> Array:
        """Compute the corrected CSM anew.

        Returns
        -------
        numpy.ndarray
            (F, Q, Q), complex, in the unit of the raw CSM.
        """
        gains = self._gains()
        return corrected_csm(self._checked_csm(0), gains)

    @abstractmethod
    def _recordings(self) -> list[Any]:
        """Return the wrapped spectra, at least one, with None for a missing one."""

    @abstractmethod
    def _settings(self) -> Any:
        """Return the settings that decide the gains."""

    def _model(self) -> Any:
        """Return what else decides them beside the CSMs, and cannot be had from bad input."""

    @abstractmethod
    def _gains(self) -> Array:
        """Return the gains (F, Q), warning of whatever is doubtful about them."""

    def _serve(self, beamformer: ac.BeamformerBase) -> None:
        """Raise and warn now, since a beamformer that finds its map in the file cache never asks for the CSM."""
        self._gains()

    def _get_num_channels(self) -> int:
        if (beamformer := calling_beamformer(sys._getframe(1), CHANNEL_CHECK)) is not None:
            self._serve(beamformer)
        return self._count_channels()

    def _count_channels(self) -> int:
        first = self._recordings()[0]
        return 0 if first is None else num_channels_of(first)

    def _get_csm(self) -> Array:
        csm = self._memo.get('csm', self.calc_csm)
        self._memo.drop('raw 0')
        return csm

    def _get__evd(self) -> tuple[Array, Array]:
        return self._memo.get('evd', lambda: np.linalg.eigh(self.csm))

    def _get_eigvals(self) -> Array:
        return self._evd[0]

    def _get_eigvecs(self) -> Array:
        return self._evd[1]

    def _content_digest(self) -> str:
        # Traits asks for digests in the middle of changes, so bad input must wait until a result is asked for.
        parts: list[Any] = [type(self), self._settings()]
        try:
            parts.append(self._model())
            for number, recording in enumerate(self._recordings()):
                parts += [checked_frequencies(recording), list(recording.indices)]
                if isinstance(recording, SpectraWrapper):
                    parts.append(recording._content_digest())
                else:
                    parts.append(self._samples_digest(number) or self._csm_digest(number))
        except (ValueError, OSError) as error:
            parts.append(str(error))
        return content_digest(parts)

    def _samples_digest(self, number: int) -> str | None:
        return self._memo.get(f'samples digest {number}', lambda: samples_digest(self._recordings()[number]))

    def _csm_digest(self, number: int) -> str:
        return self._memo.get(f'csm digest {number}', lambda: content_digest(self._raw_csm(number)))

    def _raw_csm(self, number: int) -> Array:
        def fetch() -> Array:
            recording = self._recordings()[number]
            bins, channels = len(checked_frequencies(recording)), num_channels_of(recording)
            digest = uses_file_cache(self) and uses_file_cache(recording) and self._samples_digest(number)
            csm = cached_csm(recording, digest) if digest else current_csm(recording)
            if csm.shape != (bins, channels, channels) or csm.dtype.kind not in 'iufc' or not channels:
                raise ValueError(
                    f'The CSM has the shape {csm.shape}, but {bins} frequencies and {channels} channels call for '
                    f'numbers in the shape {(bins, channels, channels)}.'
                )
            return csm

        return self._memo.get(f'raw {number}', fetch)

    def _checked_csm(self, number: int) -> Array:
        csm = self._raw_csm(number)
        self._memo.get(f'checked {number}', lambda: check_hermitian(csm, self.fftfreq()))
        return csm
