"""The scoreboard: default settings on whole measurements drawn at random, from 400 to 5000 Hz."""

from families import FAMILIES, calibrated, parser_of, seeds_of

import everyday_scenes
import numpy as np
from joblib import Parallel, delayed


def run(family, seed, **fixed):
    measurement = FAMILIES[family].draw(seed, **fixed)
    calibration = calibrated(measurement)
    scores = everyday_scenes.score(measurement, calibration) | {'is_moved': len(measurement.takes) > 1}
    if family == 'microphones':
        scores |= everyday_scenes.map_score(measurement, calibration)
    return {'seed': seed, **measurement.choices, **scores}


def figures(runs):
    """Return one line of the scoreboard."""
    six = [one['after'] for one in runs if one['is_moved']]
    stays = [one['after'] / one['before'] for one in runs if not one['is_moved'] and one['sensors'] != 'matched']
    parts = [f'{len(runs):3d} runs']
    parts += [f'{name} {np.mean([one[name] for one in runs]):.1%}' for name in ('harmed', 'overconfident', 'reliable')]
    parts += ['within two std {:.0%}, {:.0%}'.format(*np.mean([one['coverage'] for one in runs], axis=0))]
    parts += ['several takes {:.2f}°, {:.2f}°'.format(*np.percentile(six, [50, 90]))] if six else []
    parts += [f'one recording keeps {np.median(stays):.2f}'] if stays else []
    return '; '.join(parts)


def report(runs, choices):
    for name, options in choices.items():
        for option in dict.fromkeys(options):
            if some := [one for one in runs if one[name] == option]:
                print(f'{name:>9} {option!s:11} {figures(some)}')
    print('All:', figures(runs))
    print('Targets: harmed 1 %; overconfident 1 %')
    for fault in ('harmed', 'overconfident'):
        print(f'Seeds {fault}:', [one['seed'] for one in runs if one[fault]])


def report_microphones(runs):
    print('Further targets: reliable 90 %; six takes 1.2°, 3°; one recording keeps 0.33')
    print(
        'Focus loss with the stated geometry: {:.2f} dB before, {:.2f} dB after'.format(
            *np.mean([one['losses'] for one in runs], axis=0)
        )
    )
    print('Seeds blurred:', [one['seed'] for one in runs if one['blurred']])
    moved = [
        one['positions']
        for one in runs
        if one['misplaced'] == 1e-3 and one['sources'] == 'six takes' and one['field'].startswith('room')
    ]
    if moved:
        print(f'1 mm off, six takes in a room, {len(moved)} runs: median {1e3 * np.median(moved):.2f} mm (target 0.45)')


if __name__ == '__main__':
    parser = parser_of(__doc__)
    parser.add_argument('--positions', action='store_true', help='only six takes in rooms, with positions 1 mm off')
    arguments = parser.parse_args()
    rooms = [{'misplaced': 1e-3, 'sources': 'six takes', 'field': f'room {time} s'} for time in (0.35, 0.7)]
    name, family = arguments.family, FAMILIES[arguments.family]
    seeds = seeds_of(arguments, family.runs)
    runs = Parallel(n_jobs=-1)(
        delayed(run)(name, seed, **rooms[seed % 2] if arguments.positions else {}) for seed in seeds
    )
    report(runs, family.choices)
    if name == 'microphones':
        report_microphones(runs)
