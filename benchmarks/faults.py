"""The second scoreboard: one fault is drawn into each everyday measurement, rings of four included."""

import time

from families import FAMILIES, calibrated, parser_of, seeds_of

import everyday_scenes
import numpy as np
from joblib import Parallel, delayed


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


def spoilt(family, seed):
    """Return the measurement of a seed, the name of its fault, and the codes and channels that name it rightly."""
    rng, faults = np.random.default_rng([seed, 1]), FAMILIES[family].faults
    is_ring_of_four = rng.uniform() < 1 / 7 and family == 'microphones'
    measurement = FAMILIES[family].draw(seed, **{'array': 'ring4'} if is_ring_of_four else {})
    name = list(faults)[seed % len(faults)]
    return measurement, name, *faults[name](measurement, rng)


def run(family, seed):
    measurement, name, codes, channels = spoilt(family, seed)
    start = time.perf_counter()
    calibration = calibrated(measurement)
    scene = (
        'several takes' if len(measurement.takes) > 1 else 'at once' if measurement.sources.size > 3 else 'one source'
    )
    facts = {'seed': seed, 'fault': name, 'scene': scene, 'seconds': time.perf_counter() - start}
    return measurement.choices | facts | outcome(measurement, calibration, codes, channels)


def figures(runs):
    parts = [f'{len(runs):3d} runs']
    parts += [f'{name} {np.mean([one[name] for one in runs]):.1%}' for name in ('harmed', 'overconfident', 'reliable')]
    for label in ('several takes', 'one source', 'at once'):
        if right := [one['right'] for one in runs if one['scene'] == label]:
            parts.append(f'{label} {sum(right)}/{len(right)}')
    return '; '.join(parts)


def report(runs):
    print('The counts are of runs that are repaired or rightly named.')
    for name in dict.fromkeys(one['fault'] for one in runs):
        some = [one for one in runs if one['fault'] == name]
        print(f'{name:>18} {figures(some)}; slowest {max(one["seconds"] for one in some):.0f} s')
    print('All:', figures(runs))
    print('Targets: harmed 1 %; overconfident 1 %; several takes 85 %')
    for fault in ('harmed', 'overconfident'):
        print(f'Seeds {fault}:', [(one['seed'], one['fault']) for one in runs if one[fault]])


if __name__ == '__main__':
    arguments = parser_of(__doc__).parse_args()
    family = FAMILIES[arguments.family]
    seeds = seeds_of(arguments, family.repeats * len(family.faults))
    report(Parallel(n_jobs=-1)(delayed(run)(arguments.family, seed) for seed in seeds))
