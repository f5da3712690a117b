"""`BeamformerL1SVD`."""

import acoular as ac

import numpy as np
import pytest
from paper_scenes import FREQUENCY, Line, complex_noise, imported
from scenes import record, spectra_of, spiral, steering_for

import acoular_selfcal as sc

MICROPHONES, VECTORS = Line(), Line(vector=True)


@pytest.mark.parametrize('line', [MICROPHONES, VECTORS])
def test_peaks_off_the_grid_at_their_true_level(line):
    azimuths = [50.4, 90.0, 121.7]
    csm = 2e-3 * line.csm(azimuths, np.ones(line.channels), noise=0.01)
    beamformer = sc.BeamformerL1SVD(freq_data=imported(csm), steer=line.steer())
    peaks = beamformer.peaks(FREQUENCY, 3)
    assert np.sort(peaks.azimuth) == pytest.approx(azimuths, abs=0.1)
    assert 10 * np.log10(peaks.values / 2e-3) == pytest.approx(0, abs=0.1)
    assert np.count_nonzero(beamformer.result[0] > 2e-6) <= 6


def test_coherent_sources_in_one_snapshot():
    snapshot = VECTORS.responses([70, 100]) @ [1, 0.7j] + 0.03 * complex_noise(np.random.default_rng(0), 24)
    beamformer = sc.BeamformerL1SVD(freq_data=imported(np.outer(snapshot, snapshot.conj())), steer=VECTORS.steer())
    beamformer.noise_power = 1e-3
    assert beamformer.peaks(FREQUENCY, 2).azimuth == pytest.approx([70, 100], abs=0.5)


def test_a_near_source_in_time_data():
    mics, source = spiral(16), np.array([[0.12], [-0.2], [0.7]])
    spectra = spectra_of(record(mics, source, np.random.default_rng(0), seconds=1, rate=8000), 8000, 128)
    peaks = sc.BeamformerL1SVD(freq_data=spectra, steer=steering_for(mics, 21)).peaks(2000)
    assert peaks.pos[:2] == pytest.approx(source[:2], abs=0.03)


def test_silence_gives_an_empty_map_and_settings_enter_the_digest():
    beamformer = sc.BeamformerL1SVD(freq_data=imported(np.zeros((8, 8), complex)), steer=MICROPHONES.steer())
    assert isinstance(beamformer, ac.BeamformerBase) and not beamformer.result[0].any()
    digests = {beamformer.digest}
    for name, value in (('n', 8), ('noise_power', 1.0), ('regularization', 1.0)):
        digests.add(beamformer.trait_set(**{name: value}).digest)
    assert len(digests) == 4
    with pytest.raises(ValueError, match='from 1 to 7'):
        beamformer.result[0]
