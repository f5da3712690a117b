"""The second scoreboard: one fault is drawn into each everyday measurement, rings of four included."""

import argparse
import time

import common  # noqa: F401

import everyday_scenes
import numpy as np
import troubles
from joblib import Parallel, delayed
from sample_faults import SAMPLE_FAULTS
from setup_faults import SETUP_FAULTS

FAULTS = SETUP_FAULTS | SAMPLE_FAULTS


def outcome(measurement, calibration, codes, channels):
    """Return the score. Repaired is reliable with bars that hold, and with under half of the error left, or 2°."""
    score = everyday_scenes.score(measurement, calibration)
    reasons = [one for one in calibration.findings if one.kind == 'reason']
    said = reasons[:1] or calibration.findings
    # Of two recorders, either may be called the one that is off.
    others = set(range(measurement.stated.shape[1])) - set(channels)
    culprits = [set(channels), others] if codes & {'recorder_offset', 'clock_drift'} else [set(channels)]
    score['named'] = any(one.code in codes and some <= set(one.channels) for one in said for some in culprits)
    is_sound = calibration.reliable and not score['overconfident']
    score['repaired'] = is_sound and score['after'] < max(score['before'] / 2, 2)
    return score | {'right': score['named'] or score['repaired']}


def run(seed, name):
    rng = np.random.default_rng([seed, 1])
    measurement = everyday_scenes.draw(seed, **{'array': 'ring4'} if rng.uniform() < 1 / 7 else {})
    codes, channels = FAULTS[name](measurement, rng)
    start = time.perf_counter()
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False)
    facts = {'seed': seed, 'fault': name, 'seconds': time.perf_counter() - start}
    return facts | measurement.choices | outcome(measurement, calibration, codes, channels)


def figures(runs):
    parts = [f'{len(runs):3d} runs']
    parts += [f'{name} {np.mean([one[name] for one in runs]):.1%}' for name in ('harmed', 'overconfident', 'reliable')]
    for label, kinds in (('several takes', ['six takes']), ('one source', ['one']), ('at once', ['three', 'crowd'])):
        if right := [one['right'] for one in runs if one['sources'] in kinds]:
            parts.append(f'{label} {sum(right)}/{len(right)}')
    return '; '.join(parts)


def report(runs):
    print('The counts are of runs that are repaired or rightly named.')
    for name in FAULTS:
        if some := [one for one in runs if one['fault'] == name]:
            print(f'{name:>18} {figures(some)}; slowest {max(one["seconds"] for one in some):.0f} s')
    print('All:', figures(runs))
    print('Targets: harmed 1 %; overconfident 1 %; several takes 85 %')
    for fault in ('harmed', 'overconfident'):
        print(f'Seeds {fault}:', [(one['seed'], one['fault']) for one in runs if one[fault]])


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--runs', type=int, default=13 * len(FAULTS))
    parser.add_argument('--first-seed', type=int, default=80000, help='seeds below 80000 are for tuning')
    arguments = parser.parse_args()
    names, seeds = list(FAULTS), range(arguments.first_seed, arguments.first_seed + arguments.runs)
    report(Parallel(n_jobs=-1)(delayed(run)(seed, names[seed % len(names)]) for seed in seeds))
