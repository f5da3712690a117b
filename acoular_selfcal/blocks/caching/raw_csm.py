"""The CSM of a `PowerSpectra`, guarded against the stale results that Acoular's colliding digests cause."""

import zlib
from pathlib import Path

import acoular as ac
from acoular.aiaa import CsmAIAABenchmark

import numpy as np

from ..._support.atomic import atomic_output
from ..._support.private_api import holds_cached, reread_csm
from ...core.arrays import Array, diagonals
from ..recordings import Blocks, averages_samples, can_be_reread
from .digests import content_digest, is_foreign, reachable_blocks
from .file_cache import through_file_cache, uses_file_cache


def samples_digest(spectra: ac.PowerSpectra) -> str | None:
    """Identify the CSM by the samples behind it. None if there are none, or if a user's block may hide what it does."""
    if not (averages_samples(spectra) and can_be_reread(spectra.source)):
        return None
    # The traits of spectra that calibrate the samples need not hold their CSM, as those of an AIAA file do not.
    if any(is_foreign(block) or isinstance(block, ac.PowerSpectra) for block in reachable_blocks(spectra.source)):
        return None
    return content_digest(spectra.trait_get('source', 'block_size', 'window', 'overlap', 'precision'))


def cached_csm(spectra: ac.PowerSpectra, digest: str) -> Array:
    """Return the CSM from the file cache, under the digest of its samples, or put it there."""
    return through_file_cache(f'selfcal_csm{digest}.npy', lambda: current_csm(spectra), _load, _save)


def current_csm(spectra: ac.PowerSpectra) -> Array:
    """Return the CSM of what the block's source holds now. It may be the block's own array: never write to it."""
    was_computed = holds_cached(spectra, 'csm')
    if was_computed and type(spectra) is CsmAIAABenchmark:
        return reread_csm(spectra)
    if not averages_samples(spectra):
        return np.asarray(spectra.csm[:])
    from_file, rereadable = uses_file_cache(spectra), can_be_reread(spectra.source)
    if from_file and not (rereadable or was_computed):
        return spectra.calc_csm()
    stored = spectra.csm
    try:
        csm = np.asarray(stored[:])
    except (ValueError, RuntimeError, OSError):
        # Another object has closed or overwritten the node in Acoular's cache file.
        return spectra.calc_csm()
    # Whatever was stored earlier, on disk or in memory, may belong to other samples with the same digest.
    if rereadable and (from_file or was_computed) and not _fits_samples(csm, spectra):
        del csm
        return spectra.calc_csm()
    return csm


def _fits_samples(csm: Array, spectra: ac.PowerSpectra) -> bool:
    """Compare the cross-spectrum of two random mixes of all channels, which costs little beside the whole CSM."""
    blocks, count = Blocks(spectra), spectra.num_channels
    if csm.shape != (len(blocks.frequencies), count, count) or not np.isfinite(powers := diagonals(csm)).all():
        return False
    levels = np.sqrt(powers.sum(axis=0, dtype=float))
    weights = (
        np.random.default_rng(0).normal(size=(count, 2)) / np.where(levels > 0, levels, levels.max() or 1)[:, None]
    )
    claimed = csm @ weights[:, 1].astype(csm.dtype) @ weights[:, 0]
    scale = powers @ (weights**2).sum(axis=1)
    # Acoular sums in its `precision`, whatever type the result has, and each block of a steady tone rounds alike.
    is_single = spectra.precision == 'complex64' or csm.dtype == np.complex64
    tolerance = np.clip(blocks.count * np.finfo(np.float32).eps, 1e-4, 1e-2) if is_single else 1e-9
    with np.errstate(invalid='ignore'):
        return bool(
            (np.abs(blocks.cross_spectrum(weights) - claimed) <= tolerance * (scale + 1e-6 * scale.max())).all()
        )


def _save(csm: Array, path: Path) -> None:
    csm = np.ascontiguousarray(csm)
    with atomic_output(path) as temporary, temporary.open('wb') as file:
        np.lib.format.write_array(file, csm, allow_pickle=False)
        file.write(_checksum(csm))


def _load(path: Path) -> Array:
    with path.open('rb') as file:
        csm = np.lib.format.read_array(file, allow_pickle=False)
        if file.read() != _checksum(csm):
            raise ValueError(f'{path} is damaged.')
    return csm


def _checksum(csm: Array) -> bytes:
    return zlib.crc32(csm.data).to_bytes(4)
