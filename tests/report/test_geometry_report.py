"""What the summary, the plot and the page say of the refined geometry."""

import dataclasses

import acoular as ac

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from refined_scenes import RING, displaced, refined_calibration
from report_scenes import made_up_calibration

import acoular_selfcal as sc
from acoular_selfcal.calibration.displacement import geometry_change
from acoular_selfcal.calibration.summary import advice, key_figures
from acoular_selfcal.cli.estimate import describe, facts

PAIR = np.array([[-0.05, 0.05], [0, 0], [0, 0]])
ALONG, ACROSS = [[1], [0], [0]], [[0], [1], [0]]


def stretched_pair(**fields):
    """Each microphone lies 1 mm farther out, which along the pair is a hundredth of a wavelength at 3430 Hz."""
    known = {
        'frequencies': [3430, 9000],
        'solved': [True, False],
        'gains': [1, 1],
        'mic_positions': PAIR,
        'refined_positions': 1.02 * PAIR,
        'position_std': [[0.0001, 0.0001], [0.005, 0.005], [0, 0]],
        'far_field': True,
        'source_positions': ALONG,
        'settings': {'speed_of_sound': 343},
    }
    return sc.Calibration(**known | fields)


@pytest.mark.parametrize(
    ('fields', 'degrees'),
    [
        ({}, 3.6),
        ({'source_positions': ACROSS}, 0),
        ({'source_positions': None, 'grid': np.hstack([ALONG, ACROSS])}, 3.6 / np.sqrt(2)),
        ({'source_positions': None, 'settings': {}}, 3.6 / np.sqrt(3)),
        ({'far_field': False, 'source_positions': [[2], [0], [0]]}, 3.6),
        ({'far_field': False, 'source_positions': [[0], [0], [0]]}, 0),
        ({'refined_positions': PAIR + 0.01}, 0),
        ({'refined_positions': PAIR, 'speed_of_sound': 343 / 1.02}, 3.6),
        ({'speed_of_sound': 343 * 1.02}, 0),
    ],
)
def test_the_phase_that_the_geometry_causes(fields, degrees):
    assert geometry_change(stretched_pair(**fields)).phase_rms_deg == pytest.approx(degrees, abs=1e-9)


@pytest.mark.parametrize(
    ('fields', 'is_advised'),
    [
        ({'gains': np.exp(1j * np.radians([3.5, -3.5]))}, True),
        ({'gains': np.exp(1j * np.radians([3.7, -3.7]))}, False),
        ({'gains': 10 ** (np.array([0.5, -0.5]) / 20)}, True),
        ({'gains': 10 ** (np.array([0.6, -0.6]) / 20)}, False),
        ({'refined_positions': 1.001 * PAIR}, False),
        ({'reliable': False}, False),
    ],
)
def test_the_advice_comes_when_the_geometry_outweighs_the_gains(fields, is_advised):
    text = describe(stretched_pair(**fields))
    assert ('calibrated_steer' in text) == ('export --geometry' in ' '.join(text.split())) == is_advised


def test_the_figures_count_usable_channels_and_the_error_along_each_move():
    calibration = stretched_pair(
        gains=[1, 1, 1],
        mic_positions=np.eye(3),
        refined_positions=np.eye(3) + np.diag([0.001, 0.007, 0.5]),
        position_std=np.tile([[0.0001], [0.0007], [0.01]], 3),
        channel_numbers=[0, 4, 5],
        bad_channels=[2],
        speed_of_sound=346.123,
        speed_of_sound_std=0.4,
        source_ranges=[1.5],
    )
    figures = key_figures(calibration)
    assert figures['Positions'] == '5.00 ± 0.50 mm RMS from the stated ones; largest in channel 4, 7.00 ± 0.70 mm'
    assert figures['Sources'] == '1 in the model, 1.5 m away'
    assert 'Speed of sound  346.12 ± 0.40 m/s; stated 343 m/s' in describe(calibration)
    assert 'speed of sound of 346.12 m/s' in advice(calibration)[0]


def test_nothing_is_said_where_nothing_was_refined(tmp_path):
    calibration = made_up_calibration(position_std=np.full((3, 7), 0.001), settings={'speed_of_sound': 343})
    assert not {'Positions', 'Speed of sound', 'Geometry'} & set(key_figures(calibration))
    assert facts(calibration)['geometry'] is None and not advice(calibration)
    sc.write_report(calibration, tmp_path / 'page.html')
    assert 'Refined positions' not in (tmp_path / 'page.html').read_text(encoding='utf-8')
    assert sc.plot_geometry(calibration, Figure().subplots(1, 2))[0].get_title() == 'All positions are as stated'


def test_the_arrows_show_the_displacements_along_all_three_axes():
    front, side = sc.plot_geometry(refined_calibration(), Figure().subplots(1, 2))
    assert 'magnified 2 times; largest move 4.5 mm' in front.get_title() and side.get_ylabel() == 'z (m)'
    for ax, upwards in ((front, 0 * RING[1]), (side, 0.05 * RING[1])):
        (arrows,) = (each for each in ax.collections if isinstance(each, Quiver))
        np.testing.assert_allclose([arrows.X, arrows.U, arrows.V], [RING[0], 0.2 * RING[0], 2 * upwards], atol=1e-12)
    assert '7 times' in sc.plot_geometry(refined_calibration(), Figure().subplots(2), magnification=7)[0].get_title()
    with pytest.raises(ValueError, match='magnification must be a positive'):
        sc.plot_geometry(refined_calibration(), magnification=0)


def test_the_page_lists_each_position_and_keeps_names_text(tmp_path):
    std = np.tile([[0.0001], [0], [np.inf]], 6)
    calibration = dataclasses.replace(refined_calibration(), refined_positions=displaced(RING), position_std=std)
    sc.write_report(calibration, tmp_path / 'page.html', channel_names=['<b>one', *'bcdef'])
    page = (tmp_path / 'page.html').read_text(encoding='utf-8')
    cells = ['45.00', '0.00', '0.00', '+4.50 ± 0.10', 'held', 'not measured', '4.50 ± 0.10']
    assert '&lt;b&gt;one</td>' + ''.join(f'<td>{cell}</td>' for cell in cells) in page and '<b>one' not in page
    assert 'alt="Displacements' in page and 'calibrated_steer' in page and '350.00 ± 0.50 m/s' in page
    assert 'positions total' not in page


def test_a_microphone_that_hides_behind_another_is_named_too():
    corners = (np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * [[0.3], [0.2], [0.1]]
    front, _ = sc.plot_geometry(refined_calibration(ac.MicGeom(pos_total=corners)))
    assert sorted(label.get_text() for label in front.texts) == ['0, 1', '2, 3', '4, 5', '6, 7']
