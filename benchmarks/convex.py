"""The paper's estimators: errors on exact and sampled covariances, and speed against a direct CVXPY transcription.

The transcription gets each bin's last program, with λ and all weights, for free, and solves it once. The estimators
are timed whole: noise, λ, every round, and the source positions.
"""

import argparse
import sys
import time
from pathlib import Path

import acoular as ac

import numpy as np

import acoular_selfcal as sc
from acoular_selfcal.blocks.geometry.manifold import manifold_of
from acoular_selfcal.core.paper.all_bins import bins_of
from acoular_selfcal.core.problem import Problem, Take

sys.path.insert(0, str(Path(__file__).parents[1] / 'tests' / 'helpers'))
from convex_oracle import both_ways
from paper_scenes import (
    EIGHT,
    FOUR,
    FREQUENCY,
    SIX,
    SPARSE,
    THREE,
    Line,
    azimuths_of,
    directions,
    largest_errors,
    random_gains,
)


def timed(function):
    """Return the result, and the seconds of wall and of CPU time."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = function()
    return result, [time.perf_counter(), time.process_time()] - start


def speed_ratios(bins=16, seed=0):
    """Return, for each estimator, how many times faster it is (wall, CPU) and its largest difference (dB, degrees)."""
    rng, line = np.random.default_rng(seed), Line(vector=True)
    frequencies, gains = np.linspace(343, 200, bins)[::-1], random_gains(rng, 24, [0])
    csm = np.array([line.csm(THREE, gains, 1000, rng, frequency=frequency) for frequency in frequencies])
    problem = Problem(frequencies, (Take(csm, 1000.0),), manifold_of(line.steer(range(180))), (0,))
    results = {}
    for name in ('CoarraySDP', 'ElementSpace'):
        # This also warms up.
        oracles = [both_ways(name, task)[1] for task in bins_of(problem)]
        estimate, ours = timed(lambda name=name: getattr(sc, name)().solve(problem))
        corrections, theirs = timed(lambda oracles=oracles: np.array([oracle() for oracle in oracles]))
        db, deg = largest_errors(estimate.gains, corrections[:, :1] / corrections)
        wall, cpu = theirs / ours
        results[name] = {'wall': wall, 'cpu': cpu, 'seconds_per_bin': ours[1] / bins, 'db': db, 'deg': deg}
    return results


def exact_errors(draws=10, seed=0):
    """Yield each scene's name, and the largest errors over all draws in dB, in degrees and of a direction."""
    rng = np.random.default_rng(seed)
    for estimator, line, azimuths, noise, snapshots in (
        (sc.ElementSpace, Line(vector=True), SIX, 0, 50),
        (sc.ElementSpace, Line(), FOUR, 0.1, None),
        (sc.ElementSpace, Line(vector=True), FOUR, 0.1, None),
        (sc.ElementSpace, Line(SPARSE, vector=True), EIGHT, 0.1, None),
        (sc.CoarraySDP, Line(vector=True), SIX, 0, None),
        (sc.CoarraySDP, Line(), FOUR, 0.1, None),
        (sc.CoarraySDP, Line(vector=True), FOUR, 0.1, None),
        (sc.CoarraySDP, Line(SPARSE), EIGHT, 0.1, None),
        (sc.CoarraySDP, Line(SPARSE, vector=True), EIGHT, 0.1, None),
    ):
        errors = []
        for _ in range(draws):
            gains = random_gains(rng, line.channels, line.references)
            result = line.calibration(estimator(), line.csm(azimuths, gains, snapshots, rng, noise))
            found = azimuths_of(result)
            missed = np.abs(found - azimuths).max() if len(found) == len(azimuths) else np.inf
            errors.append((*largest_errors(result.gains[0], gains), missed))
        yield f'{estimator.__name__}, {describe(line, azimuths)}', np.max(errors, axis=0)


def wrong_tilts(draws=60, seed=0):
    """Yield the phase error, and the references' coherence, where eight random sources mislead `CoarraySDP` by 1°."""
    rng, line = np.random.default_rng(seed), Line(SPARSE)
    for _ in range(draws):
        gains = random_gains(rng, line.channels, line.references)
        csm = line.csm(np.add(EIGHT, rng.integers(-4, 5, len(EIGHT))), gains)
        error = largest_errors(line.calibration(sc.CoarraySDP(), csm).gains[0], gains)[1]
        if error > 1:
            yield error, abs(csm[0, 1] ** 2 / csm[0, 0] / csm[1, 1])


def sampled_errors(trials=20, seed=0):
    """Yield lines with each estimator's RMS gain error over all trials, on sampled covariances at 10 dB SNR."""
    literal = {'tighten': False, 'constraint': 'reference'}
    estimators = {
        'CoarraySDP': sc.CoarraySDP(),
        'CoarraySDP as published': sc.CoarraySDP(**literal),
        'CoarraySDP as published, β = 0.01': sc.CoarraySDP(**literal, trace_weight=0.01),
        'ElementSpace': sc.ElementSpace(),
        'ElementSpace, plain norm': sc.ElementSpace(reweightings=0),
        'ElementSpace as published': sc.ElementSpace(reweightings=0, constraint='reference'),
        'WeissFriedlander': sc.WeissFriedlander(),
        'PaulrajKailath': sc.PaulrajKailath(),
        'PaulrajKailath, weighted': sc.PaulrajKailath(weighted=True),
        'SparseTLS': sc.SparseTLS(),
        'SparseTLS, one pass': sc.SparseTLS(passes=1),
    }
    for line, azimuths, snapshots in (
        (Line(), THREE, 1000),
        (Line(vector=True), THREE, 1000),
        (Line(SPARSE), EIGHT, 500),
        (Line(SPARSE, vector=True), EIGHT, 500),
    ):
        rng, steer, references = np.random.default_rng(seed), line.steer(), line.references
        gains = np.array([random_gains(rng, line.channels, references) for _ in range(trials)])
        # Up to half a step off the grid, so that no method gains from landing on it.
        scenes = azimuths + rng.uniform(-0.5, 0.5, (trials, len(azimuths)))
        csm = np.array([line.csm(scene, true, snapshots, rng) for scene, true in zip(scenes, gains, strict=True)])
        take = Take(csm, float(snapshots))
        problem = Problem(np.full(trials, FREQUENCY), (take,), manifold_of(steer), tuple(references), len(azimuths))
        bound = sc.cramer_rao_bound(
            steer, FREQUENCY, directions(azimuths), snr_db=10, num_snapshots=snapshots, reference_channels=references
        )
        yield f'{describe(line, azimuths)}, {snapshots} snapshots; bound {bound.rms_db:.2f} dB, {bound.rms_deg:.1f}°'
        for name, estimator in {'No correction': None, **estimators}.items():
            try:
                estimate = estimator and estimator.solve(problem)
            except ValueError:
                continue
            ratio = (estimate.gains if estimate else 1) / gains
            db, deg = np.sqrt(
                np.mean(np.square([20 * np.log10(np.abs(ratio)), np.angle(ratio, deg=True)]), axis=(1, 2))
            )
            unsolved = f', {np.sum(~estimate.solved)} unsolved' if estimate and not estimate.solved.all() else ''
            yield f'  {name:34} {db:5.2f} dB, {deg:4.1f}°{unsolved}'


def describe(line, azimuths):
    return f'{len(line.places)} {"vector sensors" if line.vector else "microphones"}, {len(azimuths)} sources'


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--bins', type=int, default=16, help='bins to time; 0 for none')
    parser.add_argument('--draws', type=int, default=10, help='draws of the gains in each exact scene; 0 for none')
    parser.add_argument('--trials', type=int, default=20, help='sampled covariances of each scene; 0 for none')
    parser.add_argument('--seed', type=int, default=0)
    arguments = parser.parse_args()
    ac.config.global_caching = 'none'
    for scene, (db, deg, direction) in exact_errors(arguments.draws, arguments.seed) if arguments.draws else ():
        print(f'{scene}: {db:.3f} dB, {deg:.3f}°, directions {direction:.3f}°', flush=True)
    for error, coherence in wrong_tilts(6 * arguments.draws, arguments.seed):
        print(f'Eight random sources: {error:.0f}° off; squared coherence of the references {coherence:.5f}')
    for text in sampled_errors(arguments.trials, arguments.seed) if arguments.trials else ():
        print(text, flush=True)
    for name, row in speed_ratios(arguments.bins, arguments.seed).items() if arguments.bins else ():
        print(
            f'{name}: {row["cpu"]:.1f} times faster in CPU time, {row["wall"]:.1f} in wall time; '
            f'{row["seconds_per_bin"]:.2f} s a bin; differs by {row["db"]:.4f} dB and {row["deg"]:.4f}°'
        )
