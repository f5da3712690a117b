"""The scoreboard: default settings on whole measurements drawn at random, from 400 to 5000 Hz."""

import argparse

import common  # noqa: F401

import everyday_scenes
import numpy as np
import troubles
from joblib import Parallel, delayed


def run(seed, **fixed):
    measurement = everyday_scenes.draw(seed, **fixed)
    calibration = troubles.quietly(measurement.spectra(), measurement.steer(), cached=False)
    scores = everyday_scenes.score(measurement, calibration) | everyday_scenes.map_score(measurement, calibration)
    return {'seed': seed, **measurement.choices, **scores}


def figures(runs):
    """Return one line of the scoreboard."""
    six = [one['after'] for one in runs if one['sources'] == 'six takes']
    stays = [
        one['after'] / one['before'] for one in runs if one['sources'] != 'six takes' and one['sensors'] != 'matched'
    ]
    parts = [f'{len(runs):3d} runs']
    parts += [f'{name} {np.mean([one[name] for one in runs]):.1%}' for name in ('harmed', 'overconfident', 'reliable')]
    parts += ['within two std {:.0%}, {:.0%}'.format(*np.mean([one['coverage'] for one in runs], axis=0))]
    parts += ['six takes {:.2f}°, {:.2f}°'.format(*np.percentile(six, [50, 90]))] if six else []
    parts += [f'one recording keeps {np.median(stays):.2f}'] if stays else []
    return '; '.join(parts)


def report(runs):
    for name, options in everyday_scenes.CHOICES.items():
        for option in options:
            if some := [one for one in runs if one[name] == option]:
                print(f'{name:>9} {option!s:11} {figures(some)}')
    print('All:', figures(runs))
    print('Targets: harmed 1 %; overconfident 1 %; reliable 90 %; six takes 1.2°, 3°; one recording keeps 0.33')
    print(
        'Focus loss with the stated geometry: {:.2f} dB before, {:.2f} dB after'.format(
            *np.mean([one['losses'] for one in runs], axis=0)
        )
    )
    for fault in ('harmed', 'overconfident', 'blurred'):
        print(f'Seeds {fault}:', [one['seed'] for one in runs if one[fault]])
    moved = [
        one['positions']
        for one in runs
        if one['misplaced'] == 1e-3 and one['sources'] == 'six takes' and one['field'].startswith('room')
    ]
    if moved:
        print(f'1 mm off, six takes in a room, {len(moved)} runs: median {1e3 * np.median(moved):.2f} mm (target 0.45)')


if __name__ == '__main__':
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('--runs', type=int, default=300)
    parser.add_argument('--first-seed', type=int, default=80000, help='seeds below 80000 are for tuning')
    parser.add_argument('--positions', action='store_true', help='only six takes in rooms, with positions 1 mm off')
    arguments = parser.parse_args()
    rooms = [{'misplaced': 1e-3, 'sources': 'six takes', 'field': f'room {time} s'} for time in (0.35, 0.7)]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    report(Parallel(n_jobs=-1)(delayed(run)(seed, **rooms[seed % 2] if arguments.positions else {}) for seed in seeds))
