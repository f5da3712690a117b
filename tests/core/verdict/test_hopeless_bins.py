"""A bin that no sound field explains is refused, and soon."""

import acoular as ac

import numpy as np
import pytest
import scenes
from troubles import quietly
from verdict_scenes import assert_untouched

from acoular_selfcal.core.fit import state


def random_waves(count, seed, is_exact=False):
    """Return the calibration from one bin of three waves with random phases, which no sound field gives."""
    rng = np.random.default_rng(seed)
    waves = np.exp(2j * np.pi * rng.uniform(size=(1, count, 3)))
    csm = waves @ waves.conj().swapaxes(1, 2) + 0.1 * np.eye(count)
    csm = csm if is_exact else scenes.wishart(csm, 2000, rng)
    spectra = ac.PowerSpectraImport(csm=csm, frequencies=np.array([4000.0]))
    return quietly(spectra, scenes.steering_for(scenes.spiral(count, 0.5)), num_snapshots=2000)


def test_a_hopeless_bin_is_refused_before_its_many_correlated_sources_are_refined():
    # Correlated sources half explain this seed's bin. Most others are refused as a poor fit.
    assert_untouched(random_waves(24, 7, is_exact=True), 'too_many_sources')


@pytest.mark.parametrize('seed', [9, 19])
def test_neither_faint_sources_nor_a_lucky_rival_explain_a_hopeless_bin(seed):
    calibration = random_waves(10, seed)
    assert not calibration.reliable and (calibration.gains == 1).all()
    assert not calibration.reasons[0].startswith('It seems')


def test_a_hopeless_bin_ends_within_the_budget(monkeypatch):
    calls, assess = [], state.assess
    monkeypatch.setattr(state, 'assess', lambda *arguments, **more: calls.append(1) or assess(*arguments, **more))
    assert not random_waves(24, 4).reliable
    assert len(calls) < 250
