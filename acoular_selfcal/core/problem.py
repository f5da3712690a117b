"""What every estimator takes, and what it returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array
from .model.manifold import Manifold

#: Wraps the items of a long loop, given with a label, to show its progress.
Progress = Callable[[Iterable[Any], str], Iterable[Any]]


def no_progress(items: Iterable[Any], label: str) -> Iterable[Any]:
    """Show nothing."""
    return items


@dataclass(frozen=True, eq=False)
class Take:
    """One recording: a scene of its own, seen through the common gains."""

    #: Cross-spectral matrices, (F, Q, Q). Never written to.
    csm: Array
    #: Independent averages behind them. None asks the pipeline to estimate them; solvers always get a number.
    num_snapshots: float | None = None
    #: Positions or directions of calibrator sources, (3, K).
    known_sources: Array = field(default_factory=lambda: np.zeros((3, 0)))
    #: Returns the spectra (L, Q) of the single blocks in the bin at a frequency, scaled so that the mean of their outer
    #: products is the CSM. None where the CSM is all there is.
    snapshots: Callable[[float], Array] | None = None
    #: The window applied to each block, one value per sample. None if unknown.
    window: Array | None = None
    #: Set by the pipeline: where in each bin its power is centred, in Hz, and whether the bin holds a signal, (F).
    centroids: Array | None = None
    usable: Array | None = None
    #: Set by the pipeline: whether `num_snapshots` is its estimate.
    snapshots_estimated: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """Recordings of one array, and what is known beforehand.

    A solver sees only bins above 0 Hz that hold a signal, in rising order; only channels that passed the screening;
    and velocity in pressure units.
    """

    #: In Hz, (F).
    frequencies: Array
    takes: tuple[Take, ...]
    manifold: Manifold
    #: Channels whose gain is known to be 1.
    references: tuple[int, ...] = ()
    #: Sources in each take, the known ones included. None leaves it to the data.
    num_sources: int | None = None
    progress: Progress = no_progress
    #: Of the recordings, in Hz. None if unknown.
    sample_freq: float | None = None
    #: Set by the pipeline: the spacing of the bins in Hz, if they are those of an FFT.
    bin_width: float | None = None
    #: Set by the pipeline: whether it will solve again without any channels that the solver names as bad.
    may_name_channels: bool = False


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solver's answer. The pipeline chooses the common factor per bin, and works out whatever is left None."""

    #: Recorded = gain × true, (F, Q).
    gains: Array
    #: False where a bin gave no information, (F).
    solved: Array
    #: (3, N), their powers (F, N), and the take in which each one plays (N).
    source_positions: Array
    source_powers: Array
    source_takes: Array | None = None
    #: Standard errors of the natural logarithm of the gains' magnitude, and of their phase in radians, (F, Q).
    std_level: Array | None = None
    std_phase: Array | None = None
    #: The gains' phase without wrapping, (F, Q).
    phases: Array | None = None
    #: Sensor noise before the gains, (F, Q).
    noise_powers: Array | None = None
    #: Channels that no gain repairs, each with its reason.
    bad_channels: dict[int, str] = field(default_factory=dict)
    #: Why the result should not be used. Any entry makes it unreliable.
    doubts: tuple[str, ...] = ()
    #: What else the user should know, such as a choice that the data left open.
    notes: tuple[str, ...] = ()
    #: The method's own results, each with the bins along its first axis: 'spectrum' (F, D), 'tightness' (F), ...
    diagnostics: dict[str, Array] = field(default_factory=dict)


def no_estimate(problem: Problem, *doubts: str) -> Estimate:
    """Return the answer that corrects nothing."""
    count = len(problem.frequencies)
    gains = np.ones((count, problem.manifold.sensors.count), complex)
    return Estimate(gains, np.zeros(count, bool), np.zeros((3, 0)), np.zeros((count, 0)), doubts=doubts)


Solver = Callable[[Problem], Estimate]
