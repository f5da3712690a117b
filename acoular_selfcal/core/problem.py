"""What every estimator takes, and what it returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array
from .findings import Finding
from .model.manifold import Manifold
from .model.wavefronts import refined_steering
from .work import Work

#: Wraps the items of a long loop, given with a label, to show its progress.
Progress = Callable[[Iterable[Any], str], Iterable[Any]]

#: Reads a recording again from its start, and yields pieces (samples, channels) of the given channels.
Samples = Callable[[Array], Iterable[Array]]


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
    #: The samples from the start of one block to that of the next. 0 if unknown.
    hop: int = 0
    #: The samples behind the CSM, and their number. None where the CSM is all there is.
    samples: Samples | None = None
    num_samples: int = 0
    #: Whether the CSM is that of the direct sound alone, on a scale of its own in each bin.
    is_direct: bool = False
    #: In seconds, (Q): how much earlier each channel's sound lay within the blocks than the CSM's phases say.
    advances: Array | float = 0.0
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
    #: Set by the pipeline: the positions (3, all) before it left channels out, and which of them remain (Q).
    wiring: tuple[Array, Array] | None = None
    #: The converters' delays in seconds (Q) that have been taken out of the cross-spectra.
    removed_delays: Array | None = None
    #: Shared by all changed copies of the problem, also those without its bad channels.
    work: Work = field(default_factory=Work)

    def whole_delays(self, delays: Array) -> Array:
        """Return the delays (Q) as recorded, from those that are left in the cross-spectra."""
        return delays if self.removed_delays is None else delays + self.removed_delays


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
    #: On a grid of directions: each source's distance from the array's centre, (N). None for plane waves.
    source_ranges: Array | None = None
    #: How far the channels are from their stated places, and the standard errors of that, (3, Q). None if held.
    displacements: Array | None = None
    displacement_std: Array | None = None
    #: The channels' velocity axes as they are really turned, (3, Q), each as long as the stated one, and the standard
    #: error of the angle by which each one is turned, in radians, (Q). None if held.
    axes: Array | None = None
    axis_std: Array | None = None
    #: The speed of sound, and its standard error. None if held.
    speed_of_sound: float | None = None
    speed_of_sound_std: float = 0.0
    #: The unexplained share before and after, per bin (2, F) and per channel (2, Q), by the solver's own model.
    misfits: tuple[Array, Array] | None = None
    #: Channels that no gain repairs, each with its reason.
    bad_channels: dict[int, Finding] = field(default_factory=dict)
    #: Why the result should not be used. Any entry makes it unreliable.
    doubts: tuple[Finding, ...] = ()
    #: What else the user should know, such as a choice that the data left open.
    notes: tuple[Finding, ...] = ()
    #: The method's own results, each with the bins along its first axis: 'spectrum' (F, D), 'tightness' (F), ...
    diagnostics: dict[str, Array] = field(default_factory=dict)

    def steering(self, manifold: Manifold, frequencies: Array, take: int | None = None) -> Array:
        """Return the transfer functions (F, N, Q) of one take's sources, or of all, in the refined geometry.

        A manifold with further channels than the solver saw gets the stated positions and axes.
        """
        takes = np.zeros(self.source_positions.shape[1], int) if self.source_takes is None else self.source_takes
        chosen = np.ones(len(takes), bool) if take is None else takes == take
        nearness = np.zeros(len(takes)) if self.source_ranges is None else 1 / self.source_ranges
        slowness = manifold.speed_of_sound / (self.speed_of_sound or manifold.speed_of_sound)
        is_same = manifold.sensors.count == self.gains.shape[1]
        moved, axes = (self.displacements, self.axes) if is_same else (None, None)
        points = self.source_positions[:, chosen]
        return refined_steering(manifold, frequencies * slowness, points, nearness[chosen], moved, axes)


def no_estimate(problem: Problem, *doubts: Finding) -> Estimate:
    """Return the answer that corrects nothing."""
    count = len(problem.frequencies)
    gains = np.ones((count, problem.manifold.sensors.count), complex)
    return Estimate(gains, np.zeros(count, bool), np.zeros((3, 0)), np.zeros((count, 0)), doubts=doubts)


Solver = Callable[[Problem], Estimate]
