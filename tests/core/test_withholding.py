"""What is in doubt is not applied."""

import numpy as np
import pytest
from verdict_scenes import CUBE, FREQUENCIES, problem_of

from acoular_selfcal.core.findings import Finding
from acoular_selfcal.core.problem import Estimate
from acoular_selfcal.core.withholding import too_uncertain, withheld


@pytest.mark.parametrize(
    ('correction', 'bars', 'code'),
    [(0, 0.002, None), (0, 0.06, 'nothing_learned'), (0.1, 0.06, None), (0.25, 0.3, 'too_uncertain'), (0.6, 0.3, None)],
)
def test_no_correction_is_reliable_only_with_narrow_bars(correction, bars, code):
    doubt = too_uncertain(correction * (1 + 1j) * np.tile([1, -1], (20, 4)), np.full((2, 20, 8), bars))
    assert (doubt and doubt.code) == code


@pytest.mark.parametrize(('code', 'db', 'is_kept'), [('flow', 6, True), ('flow', 0.5, False), ('tones', 6, False)])
def test_levels_are_kept_only_if_they_are_large_and_the_doubt_is_of_the_phases(code, db, is_kept):
    levels, shape = 10 ** (db / 20 * np.tile([1, -1], 4)), (len(FREQUENCIES), 8)
    gains = np.ones(shape) * levels * np.exp(1j * np.arange(8))
    estimate = Estimate(
        gains, np.ones(shape[0], bool), CUBE, gains.real, std_level=np.full(shape, 0.01), displacements=CUBE
    )
    kept = withheld(problem_of(CUBE), estimate, Finding(code, 'In doubt.'))
    np.testing.assert_allclose(kept.gains, np.ones(shape) * (levels if is_kept else 1))
    assert kept.displacements is None
    assert kept.doubts[0].text.endswith('Only the levels are corrected.' if is_kept else 'Nothing is corrected.')
