"""Whether the bins that hold sound are those of noise or of tones."""

import numpy as np

from ..problem import Problem

#: The sound is noise if more than this share of its bins have a neighbour, which lies within so many bin widths.
_WITH_NEIGHBOURS, _ADJACENT = 0.3, 1.5
#: In bin widths: bins that are further apart hold different tones.
_OTHER_TONE = 2.5
#: The bins in a window's main lobe, which tones that are close together fill.
_BINS_OF_A_TONE = 3
#: The sound is tonal if the power is off the centre in more than this share of its bins.
_OFF_CENTRE = 0.6


def has_bandwidth(problem: Problem) -> bool:
    """Whether the bins are those of an FFT, and hold noise rather than tones, which the window does not affect."""
    if not problem.bin_width:
        return False
    steps, centroids = np.diff(problem.frequencies), problem.takes[0].centroids
    if not len(steps):
        return centroids is None or np.array_equal(centroids, problem.frequencies)
    return bool(np.mean(steps < _ADJACENT * problem.bin_width) > _WITH_NEIGHBOURS)


def count_tones(problem: Problem) -> int:
    """Return the number of separate groups of bins."""
    return 1 + int(np.sum(np.diff(problem.frequencies) > _OTHER_TONE * (problem.bin_width or 0)))


def has_only_tones(problem: Problem) -> bool:
    """Whether single lines of the spectrum are all that stands out of the noise."""
    is_sparse = 1 < count_tones(problem) >= len(problem.frequencies) / _BINS_OF_A_TONE
    return problem.bin_width is not None and (is_sparse or not has_bandwidth(problem))


def is_tonal(problem: Problem) -> bool:
    """Whether the sound is known to consist of such lines, or of their flanks."""
    # Only a tone, or a slope as steep as its flank, moves the power off the centre of its bin.
    moved = [take.centroids != problem.frequencies for take in problem.takes if take.centroids is not None]
    return has_only_tones(problem) or bool(problem.bin_width and np.mean(np.any(moved, axis=0)) > _OFF_CENTRE)
