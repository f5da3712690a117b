"""The plots show the calibration's numbers, and the page works in a real browser."""

import io
import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from pypdf import PdfReader
from report_scenes import made_up_calibration, spiral

import acoular_selfcal as sc

HOSTILE = '</title><img src=x onerror="document.title=1">&amp; $x^$'


def axes(count=2):
    return Figure().subplots(1, count)


def test_the_response_shows_level_phase_and_two_standard_errors():
    calibration = made_up_calibration(channel_numbers=np.arange(7) + 10)
    level, phase = sc.plot_response(calibration, axes(), channels=[3])
    gain = calibration.gains[1:, 3]
    np.testing.assert_allclose(level.lines[0].get_ydata(), 20 * np.log10(abs(gain)))
    np.testing.assert_allclose(phase.lines[0].get_ydata(), -360 * calibration.frequencies[1:] * calibration.delays[3])
    assert np.ptp(level.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(0.4)
    assert [text.get_text() for text in level.get_legend().get_texts()] == ['13']
    with pytest.raises(ValueError, match='between 0 and 6'):
        sc.plot_response(calibration, axes(), channels=[7])


def test_a_single_bin_is_plotted_over_the_channels():
    calibration = made_up_calibration(frequencies=[1800], bad_channels=[2])
    level, _ = sc.plot_response(calibration, axes())
    assert level.lines[0].get_xdata().tolist() == [0, 1, 3, 4, 5, 6]
    assert sc.plot_misfit(calibration, axes(1)).get_xlabel() == 'Channel'


def test_the_array_marks_bad_channels_and_colours_loud_ones_red():
    calibration = made_up_calibration(bad_channels=[4], mic_positions=spiral(7)[[0, 2, 1]])
    ax = sc.plot_array(calibration, axes(1))
    good, _, bad = ax.collections
    assert ax.get_ylabel() == 'z (m)'
    np.testing.assert_allclose(bad.get_offsets(), spiral(7)[:2, [4]].T)
    red, _, blue, _ = good.get_facecolors().T
    assert (red > blue).tolist() == (np.delete(abs(calibration.gains[1]), 4) > 1).tolist()


def test_the_channels_of_a_vector_sensor_do_not_hide_each_other():
    sensors = sc.VectorSensorGeom(sensor_pos=[[0, 0.1], [0, 0], [0, 0]]).sensors(343)
    ax = sc.plot_array(made_up_calibration(6, mic_positions=sensors.positions, mic_axes=sensors.axes), axes(1))
    spots = np.concatenate([markers.get_offsets() for markers in ax.collections])
    assert len(np.unique(spots, axis=0)) == 6


def peak_of(ax):
    if ax.lines:
        x, y = ax.lines[0].get_data()
        return [x[y.argmax()]]
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    return centres.reshape(-1, 2)[mesh.get_array().argmax()]


@pytest.mark.parametrize(
    ('grid', 'far_field', 'peak'),
    [
        (np.mgrid[0:3, 0:5, 1:2].reshape(3, -1), False, [1, 0]),
        (np.mgrid[0:6, 0:2, 0:5].reshape(3, -1)[:, ::-1], False, [3, 4]),
        (np.mgrid[0:1, 0:9, 1:2].reshape(3, -1), False, [3]),
        (sc.DirectionGrid(azimuth=np.arange(150.0, 240)).pos, True, [180]),
        (sc.DirectionGrid(azimuth=[10, 20, 30], elevation=[0, 15]).pos, True, [20, 0]),
    ],
    ids=['plane', 'volume', 'line', 'azimuth', 'azimuth and elevation'],
)
def test_maps_peak_at_the_source_on_any_grid(grid, far_field, peak):
    before, after = sc.plot_maps(made_up_calibration(grid=grid, far_field=far_field), axes())
    np.testing.assert_allclose(peak_of(after), peak, atol=1e-6)
    assert (before.get_title()[-7:], after.get_title()[-7:]) == ('91.0 dB', '94.0 dB')


def test_known_gains_without_geometry_or_maps_still_get_a_page(tmp_path):
    sc.write_report(sc.Calibration(frequencies=[1000], gains=[2, 0.5]), tmp_path / 'report.html')
    page = (tmp_path / 'report.html').read_text()
    assert '+6.02' in page
    assert 'holds no maps' in page
    assert 'given, not measured' in page and '+6.02 ±' not in page and 'Misfit' not in page


@pytest.fixture(scope='module')
def browser():
    names = [os.environ.get('SELFCAL_BROWSER'), 'chromium', 'chromium-browser', 'google-chrome']
    executable = next(filter(None, (name and shutil.which(name) for name in names)), None)
    if executable is None:
        give_up = pytest.fail if os.environ.get('CI') else pytest.skip
        give_up('No Chromium or Chrome found. Install one, or name it in SELFCAL_BROWSER.')
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=executable) as browser:
        yield browser


@pytest.mark.parametrize(
    ('count', 'fields', 'verdict'),
    [
        (7, {'reliable': False, 'reasons': [HOSTILE], 'solved': np.zeros(65)}, 'Unreliable'),
        (64, {'bad_reasons': {5: HOSTILE}, 'channel_numbers': np.arange(64) + 1}, 'invalid_channels = [0, 6]'),
        (128, {'frequencies': [1800], 'notes': [HOSTILE]}, 'can be used'),
    ],
)
def test_the_page_in_a_browser(browser, tmp_path, count, fields, verdict):
    names = [HOSTILE, *(f'Mic {number}' for number in range(1, count))]
    people = dict.fromkeys(['operator', 'customer', 'serial_number'], HOSTILE)
    calibration = made_up_calibration(count, settings={'recordings': [HOSTILE], HOSTILE: HOSTILE}, **fields)
    sc.write_report(calibration, tmp_path / 'report.html', title=HOSTILE, channel_names=names, **people)

    page = browser.new_page(viewport={'width': 1100, 'height': 700})
    requests, complaints = [], []
    page.on('request', lambda request: requests.append(request.url))
    page.on('console', lambda message: complaints.append(message.text))
    page.goto((tmp_path / 'report.html').as_uri())

    assert (requests, complaints) == ([page.url], [])
    assert page.title() == page.inner_text('h1') == HOSTILE
    assert verdict in page.inner_text('section >> nth=0')
    assert page.locator('#verdict').bounding_box()['y'] < 300
    assert page.locator('dd', has_text='onerror').count() == 6
    assert page.locator('.channels tbody tr').count() == count
    assert page.locator('.channels tr.bad').count() == len(calibration.bad_channels)
    first = page.locator('.channels tbody tr >> nth=0').locator('td').all_inner_texts()
    assert first[1] == HOSTILE
    if calibration.reliable:
        assert first[3] == f'{20 * np.log10(abs(calibration.gains[0, 0])):+.2f} ± 0.20'
    else:
        assert first[2:] == ['not measured'] and '±' not in page.inner_text('body')
    pictures = 5 if calibration.reliable else 1
    assert page.evaluate('[...document.images].map(image => image.naturalWidth > 1000)') == [True] * pictures
    for width in (1100, 380):
        page.set_viewport_size({'width': width, 'height': 700})
        assert page.evaluate('document.documentElement.scrollWidth') <= width
        for reason in page.locator('#verdict li, .channels tr.bad td').all():
            assert reason.evaluate('each => each.getBoundingClientRect().right') <= width
    page.close()


def test_in_print_the_first_page_stands_alone_and_headings_stay_with_their_plots(browser, tmp_path):
    faults = {
        q: f'swapped with channel {q + 1}: exchange their cables, or their places in the geometry' for q in range(5)
    }
    notes = [f'Note {n}. ' + 'The sound field leaves a smooth error of phase open. ' * 3 for n in range(6)]
    calibration = made_up_calibration(24, bad_reasons=faults, notes=notes, polarity=[1] * 23 + [-1])
    people = {'operator': 'Ada Lovelace', 'customer': 'Müller & Söhne', 'serial_number': 'SN 42', 'signature': True}
    sc.write_report(calibration, tmp_path / 'report.html', tolerance=(2, 30), **people)
    page = browser.new_page()
    page.goto((tmp_path / 'report.html').as_uri())
    for paper in ('A4', 'Letter'):
        sheets = PdfReader(io.BytesIO(page.pdf(format=paper))).pages
        texts = [' '.join(sheet.extract_text().replace('ﬁ', 'fi').split()) for sheet in sheets]
        for words in ('SN 42', 'must be masked', 'invalid_channels', 'gains are relative', 'passes if', 'Signature'):
            assert words in texts[0]
        assert len(sheets[0].images) == 1 and 'Note 5' in texts[1] and 'certificate' not in ' '.join(texts).lower()
        hints = ('Bands and bars reach', 'Errors of the sensors', 'The share of the cross', 'Delay-and-sum maps')
        for sheet, text in zip(sheets[1:], texts[1:], strict=True):
            assert len(sheet.images) == sum(hint in text for hint in hints)
    page.close()
