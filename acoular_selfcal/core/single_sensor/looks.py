"""From takes to looks: the covariances with which the sensor hears one direction each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, diagonals, power, ratio, remove_gains
from ..direct_sound.framing import FRAME, LEAST_SURVIVING
from ..interpolation import interpolated_rows, nearest_rows
from ..problem import Problem, Take
from ..screening.survey import survey
from .alignment import Alignment
from .bands import Bands
from .frames import Blocks, has_samples
from .sensor import Sensor
from .talkers import Cells, Heard

#: Prediction adds some noise. The recording itself serves only if it is purer by more than this.
_ALIKE = 0.05
#: Adjacent bins of a Hann window share their errors, so that about every second one is new.
_BINS_PER_ERROR = 2.0


@dataclass(frozen=True, eq=False)
class Look:
    """What one source, or a mixture that could not be parted, leaves in the problem's bins."""

    #: (F, Q, Q), on a scale that changes smoothly over frequency.
    csm: Array
    #: Independent averages in each bin (F), and the adjacent bins that share one error. No averages: no sound.
    averages: Array
    overlap: float
    #: In Hz: how far the frequencies in a bin reach from its own.
    resolution: float
    takes: tuple[int, ...]
    #: Whether reflections were removed.
    is_direct: bool = False
    #: The source's stated place, like a point of the grid, (3).
    stated: Array | None = None
    #: If it was sorted out of a changing scene: how much other sources are heard at the same times, from 0 to 1.
    rivalry: float = 0.0


def in_takes(numbers: Iterable[int]) -> str:
    """Return the words that name some takes."""
    names = [f'{{take:{number}}}' for number in sorted(set(numbers))]
    return f' in take{"s" * (len(names) > 1)} {", ".join(names)}'


def looks_of(
    problem: Problem, sensor: Sensor, alignment: Alignment, direct_sound: bool | None, keeps_bins: bool
) -> list[Look]:
    """Return the looks of all takes. `direct_sound` is as in `CovarianceFit`."""
    if direct_sound and not all(has_samples(problem, take) for take in problem.takes):
        raise ValueError(
            'direct_sound=True needs a second or more of samples that can be read more than once, which an imported '
            'CSM, a live input and a mixer of samples in memory do not give. Pass the recording itself, or leave '
            'direct_sound at None.'
        )
    found = []
    for number, take in enumerate(problem.progress(problem.takes, 'Separating the sources')):
        looks = [_as_recorded(problem, take, number)]
        if has_samples(problem, take):
            blocks = Blocks(problem, take, keeps_bins)
            is_direct = blocks.is_reflective() if direct_sound is None else direct_sound
            looks = _separated(blocks, sensor, alignment, number, is_direct) or looks
        found += [look for look in looks if look.averages.any()]
    return found


def _as_recorded(problem: Problem, take: Take, number: int) -> Look:
    usable = np.ones(len(take.csm), bool) if take.usable is None else take.usable
    overlap = _BINS_PER_ERROR if problem.bin_width else 1
    return Look(take.csm, usable * float(take.num_snapshots or 1), overlap, problem.bin_width or 0.0, (number,))


def _separated(blocks: Blocks, sensor: Sensor, alignment: Alignment, number: int, is_direct: bool) -> list[Look]:
    """Return the looks of a take with samples, or none if its own CSM serves as well."""
    problem, frequencies = blocks.problem, blocks.frequencies
    if not blocks.is_heard.any() or (problem.num_sources == 1 and not is_direct):
        return []
    late = -2j * np.pi * np.outer(problem.frequencies, alignment.delays)
    gains = np.exp(interpolated_rows(problem.frequencies, frequencies, alignment.logs - late))
    cells = Cells(sensor, gains * sensor.near_field(frequencies, np.array([sensor.usual_nearness]))[0])
    for spectra in blocks.spectra(np.rint(alignment.delays * blocks.rate).astype(int), is_direct):
        cells.add(spectra)
    sources = cells.sources(problem.num_sources)
    if len(sources) < 2:
        if not is_direct or not cells.blocks:
            return []
        whole = cells.all_sound()
        usable = survey(Take(whole.csm, cells.blocks), np.arange(len(frequencies)), adjacent=False).usable
        if usable[blocks.is_heard].mean() < LEAST_SURVIVING:
            return []
        look = _in_all_bins(blocks, replace(whole, averages=whole.averages * usable), np.exp(late), number, is_direct)
        # A sweep is predictable too, and leaves little but the ends of its echoes.
        bands, first = Bands(problem.frequencies), np.exp(alignment.logs)
        direct, recorded = (typical_purity(remove_gains(csm, first), bands) for csm in (look.csm, blocks.take.csm))
        return [look] if direct > recorded - _ALIKE else []
    return [_in_all_bins(blocks, heard, np.exp(late), number, is_direct) for heard in sources]


def purity(csm: Array) -> Array:
    """Return ``tr(C²) / tr(C)²`` of (K, Q, Q) covariances, which is 1 for a lone source."""
    return ratio(power(csm).sum(axis=(1, 2)), diagonals(csm).sum(axis=1) ** 2)


def typical_purity(csm: Array, bands: Bands) -> float:
    """Return its median over the bands. All bins count alike, since a tone is pure together with its echoes."""
    csm = ratio(csm, diagonals(csm).sum(axis=1)[:, None, None])
    return float(np.median(purity(bands.sums(csm))))


def _in_all_bins(blocks: Blocks, heard: Heard, late: Array, number: int, is_direct: bool) -> Look:
    """Carry covariances from the blocks' bins to the problem's, and give the channels their (F, Q) delays back."""
    known, wanted, step = blocks.frequencies, blocks.problem.frequencies, blocks.rate / blocks.size
    nearest = nearest_rows(known, wanted)
    averages = (heard.averages * blocks.is_heard)[nearest] * (np.abs(known[nearest] - wanted) <= step / 2)
    csm = remove_gains(interpolated_rows(known, wanted, heard.csm), 1 / late)
    csm *= ratio(1.0, diagonals(csm).max())
    overlap = _BINS_PER_ERROR * step / (blocks.problem.bin_width or step)
    return Look(csm, averages, overlap, max(step, is_direct / FRAME / 2), (number,), is_direct, rivalry=heard.rivalry)
