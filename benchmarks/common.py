"""What the benchmarks share: the tests' scenes, the measured data, and a way to pick sections."""

import os
import sys
from pathlib import Path

import acoular as ac

import numpy as np

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / 'tests' / 'helpers'))
ac.config.global_caching = 'none'

DATA = Path(os.environ.get('SELFCAL_DATA', ROOT.parent / 'shared' / 'data'))
#: Lower seeds have been tuned on, with microphones and with vector sensors. Raise these after looking into single runs.
FIRST_SEED, FIRST_VECTOR_SEED = 440000, 450000


def has_data():
    if not DATA.is_dir():
        print(f'Skipped: no measured data in {DATA}. Set SELFCAL_DATA to its folder.')
    return DATA.is_dir()


def summary(outcomes):
    """Return the errors of some `troubles.Outcome`s in one line."""
    before, after, coverage = (
        np.array([getattr(one, name) for one in outcomes]) for name in ('before', 'after', 'coverage')
    )
    text = (
        '{:.2f} dB, {:.1f}° before; {:.3f} dB, {:.2f}° after (worst {:.3f} dB, {:.2f}°); within two std {:.0%}, {:.0%}'
    )
    reliable = sum(one.calibration.reliable for one in outcomes)
    return (
        text.format(*before.mean(0), *after.mean(0), *after.max(0), *coverage.mean(0))
        + f'; reliable {reliable}/{len(outcomes)}'
    )


def run_sections(*sections):
    """Run the sections that the command line names, or all of them."""
    by_name = {section.__name__: section for section in sections}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f'No section {", ".join(unknown)}. Choose from: {", ".join(by_name)}.')
    for name in sys.argv[1:] or by_name:
        print(f'\n== {name}: {by_name[name].__doc__}', flush=True)
        by_name[name]()
