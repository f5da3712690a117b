"""What can be trusted, with default settings, over several seeds and arrays."""

from common import FIRST_SEED, run_sections, summary

import numpy as np
import scenes
import troubles
from troubles import Measurement


def measurements(count, **settings):
    """Yield measurements that go round the arrays."""
    arrays = list(troubles.arrays().values())
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        yield Measurement(arrays[seed % len(arrays)], seed, **settings)


def perfect():
    """A perfect array, three sources, 2 s. Target: 0.03 dB, 0.2°. Then sensor noise alone: no change, not reliable."""
    print(summary([one.run() for one in measurements(36, perfect=True)]))
    results = []
    for one in measurements(12):
        one.sources = one.sources[:, :0]
        results.append(one.run().calibration)
    print(f'Noise alone: {sum((c.gains == 1).all() and not c.reliable for c in results)}/12 untouched and not reliable')


def error_bars():
    """Target: 90 to 99 % within two standard errors, and no healthy channel named in 99 of 100 runs."""
    outcomes = [one.run((500, 25000)) for one in measurements(100, recording={'seconds': 1})]
    print('Three sources:', summary(outcomes))
    print(f'Runs that name a healthy channel: {sum(bool(one.calibration.bad_channels) for one in outcomes)}/100')
    for label, snr, count in (('One source', 10, 1), ('0 dB SNR', 0, 3), ('25 dB SNR', 25, 3)):
        outcomes = []
        for one in measurements(24, recording={'seconds': 1, 'snr': snr}):
            one.sources = one.sources[:, :count]
            outcomes.append(one.run((500, 25000)))
        print(f'{label}:', summary(outcomes))


def hard_scenes():
    """Scenes that break the model. Target: the error ends no larger than it began, or the result is not reliable."""
    for trouble in troubles.HARD_SCENES:
        for is_perfect in (False, True):
            outcomes = []
            for one in measurements(6, perfect=is_perfect):
                trouble(one)
                outcomes.append(one.run())
            # A perfect array begins at zero, so it is allowed what the first section allows.
            harmed = sum(
                o.calibration.reliable and (np.array(o.after) > np.maximum(o.before, (0.03, 0.2))).any()
                for o in outcomes
            )
            print(
                f'{trouble.__name__}, {"perfect" if is_perfect else "drifted"}: {summary(outcomes)}; harmed {harmed}',
                flush=True,
            )


def wiring():
    """64 channels with all faults at once. Target: exactly the two dead ones named; 0.1 dB and 1° for the rest."""
    outcomes, named = [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + 12):
        one = Measurement(
            [*(troubles.arrays()[name] for name in ('tub_vogel64', 'array_64')), scenes.spiral(64)][seed % 3], seed
        )
        dead = troubles.wiring_faults(one)[0]
        outcomes.append(one.run((500, 16000)))
        named += outcomes[-1].calibration.bad_channels == dead
    print(f'{summary(outcomes)}; named exactly {named}/12')
    for label in ('swapped', 'duplicate'):
        named = 0
        for one in measurements(18):
            pair, order = one.rng.choice(one.count, 2, replace=False), np.arange(one.count)
            order[pair] = pair[::-1] if label == 'swapped' else pair[1]
            one.spoil = lambda samples, order=order: samples[:, order]
            named += one.run().calibration.bad_channels == sorted(pair[: 2 if label == 'swapped' else 1])
        print(f'{label}: named exactly {named}/18')


def setup():
    """Faults of the set-up. Target: not reliable, with the likely cause."""
    for fault, word in troubles.SETUP_FAULTS.items():
        results = []
        for one in measurements(12):
            fault(one)
            results.append(one.run().calibration)
        caught, explained = sum(not c.reliable for c in results), sum(word in ' '.join(c.reasons) for c in results)
        print(f'{fault.__name__}: not reliable {caught}/12, cause named {explained}/12', flush=True)


if __name__ == '__main__':
    run_sections(perfect, error_bars, hard_scenes, wiring, setup)
