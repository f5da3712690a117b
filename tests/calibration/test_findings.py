"""Findings with their codes: in the table, the file, the summary, the report and a campaign."""

import csv
import json
import pickle
from dataclasses import asdict, replace

import h5py
import numpy as np
import pytest
import soundfile
from folders import FILES

import acoular_selfcal as sc
from acoular_selfcal.calibration.summary import verdict
from acoular_selfcal.cli import main
from acoular_selfcal.cli.estimate import describe

DOUBT = sc.Finding('poor_fit', 'The <b>fit</b> is poor.', (0, 2), 'reason')
TWIN = sc.Finding('duplicate_channel', 'a copy of channel 0', (2, 0), 'bad_channel')
NOTE = sc.Finding('direct_sound', 'From the direct sound – 4 ms.')


def example(**changes):
    """The calibration in the version-3 file."""
    fields = {'findings': [NOTE, TWIN, DOUBT], 'channel_numbers': [0, 2, 3], 'gains': [1, 2j, 1]}
    return sc.Calibration(frequencies=[500, 1000], **fields | changes)


def test_the_views_follow_the_findings():
    known = example()
    assert known.findings == (DOUBT, TWIN, NOTE) and not known.reliable
    assert (known.reasons, known.notes) == ((DOUBT.text,), (NOTE.text,))
    assert known.bad_channels == [2] and known.bad_reasons == {2: TWIN.text}
    fewer = replace(known, findings=[NOTE], reliable=True)
    assert (fewer.reasons, fewer.bad_channels, fewer.bad_reasons, fewer.reliable) == ((), [], {}, True)
    assert not replace(fewer, findings=[DOUBT]).reliable


def test_plain_texts_get_the_generic_code():
    known = example(findings=None, reasons='Short.', notes=['Warm.'], bad_channels=[0, 1], bad_reasons={1: 'dead'})
    assert known.reliable and known.findings == (
        sc.Finding('unspecified', 'Short.', (), 'reason'),
        sc.Finding('unspecified', 'no reason given', (0,), 'bad_channel'),
        sc.Finding('unspecified', 'dead', (1,), 'bad_channel'),
        sc.Finding('unspecified', 'Warm.'),
    )


def test_replacing_a_view_keeps_the_other_codes():
    known = example()
    assert replace(known, notes=[*known.notes, 'Mine.']).findings == (
        DOUBT,
        TWIN,
        NOTE,
        sc.Finding('unspecified', 'Mine.'),
    )
    assert replace(known, reasons=(), bad_channels=[]).findings == (NOTE,)
    assert replace(known, bad_channels=[1, 2]).findings[2] == TWIN
    assert replace(known, channel_numbers=[5, 6, 7]).findings == known.findings


def test_copies_keep_the_codes_and_an_overruled_verdict(tmp_path):
    known = replace(example(findings=[DOUBT, TWIN, replace(TWIN, code='hum', text='It hums.')]), reliable=True)
    known.save(tmp_path / 'cal.h5')
    copies = (
        pickle.loads(pickle.dumps(known)),
        sc.Calibration(**asdict(known)),
        sc.Calibration.load(tmp_path / 'cal.h5'),
    )
    for other in copies:
        assert other.reliable and [finding.code for finding in other.findings] == [
            'poor_fit',
            'duplicate_channel',
            'hum',
        ]
        assert other.findings == known.findings and other.bad_reasons == {2: 'a copy of channel 0 It hums.'}


def test_findings_follow_a_selection_of_channels():
    known = example()
    names = ['gains', 'std_db', 'std_deg', 'delays', 'polarity', 'noise_powers', 'mic_positions', 'mic_axes']
    names += ['channel_numbers', 'channel_misfit_before', 'channel_misfit_after']
    changes = {name: getattr(known, name)[..., [2, 1]] for name in names}
    part = replace(known, **changes, bad_channels=[0], bad_reasons={0: TWIN.text})
    assert part.findings == (replace(DOUBT, channels=(0,)), replace(TWIN, channels=(0,)), NOTE)


@pytest.mark.parametrize(
    'finding',
    [
        'Too short.',
        {'code': 'lone'},
        replace(NOTE, code='two words'),
        replace(NOTE, text=None),
        replace(NOTE, kind='warning'),
        replace(NOTE, channels=(3,)),
        replace(NOTE, channels=1),
        replace(TWIN, channels=()),
    ],
)
def test_a_malformed_finding_is_refused(finding):
    with pytest.raises(ValueError, match='findings'):
        example(findings=[finding])


def test_version_3_keeps_the_codes_and_older_files_get_the_generic_one(tmp_path):
    example().save(tmp_path / 'cal.h5')
    for path, version in ((tmp_path / 'cal.h5', 4), (FILES / 'calibration_v3.h5', 3)):
        assert sc.Calibration.load(path).findings == (DOUBT, TWIN, NOTE)
        with h5py.File(path) as file:
            description = json.loads(file['description'][()])
            assert file.attrs['format_version'] == version and description['reasons'] == [DOUBT.text]
            assert description['findings'][1] == asdict(TWIN) | {'channels': [2, 0]}
    for version in (1, 2):
        assert sc.Calibration.load(FILES / f'calibration_v{version}.h5').findings == (
            sc.Finding('unspecified', 'Too short.', (), 'reason'),
            sc.Finding('unspecified', 'dead – “no signal”', (2,), 'bad_channel'),
        )


@pytest.mark.parametrize(
    ('changes', 'words'),
    [
        ({'gains': [1, 1, 1]}, 'nothing is corrected'),
        ({'gains': [1, 2, 1]}, 'only the levels are corrected'),
        ({'gains': [1, -2, 1]}, 'do not use'),
        ({'gains': [1, 1, 1], 'mic_positions': np.eye(3), 'refined_positions': 1.01 * np.eye(3)}, 'do not use'),
    ],
)
def test_the_verdict_says_what_an_unreliable_result_corrects(changes, words):
    assert verdict(example(**changes)).startswith(f'Unreliable: {words}')


def test_summary_json_and_report_give_the_codes_and_the_recordings_numbers(tmp_path, capsys):
    summary = describe(example())
    assert 'Channel 3: a copy of channel 0 [duplicate_channel]' in summary and 'poor. [poor_fit]' in summary
    assert 'unspecified' not in describe(example(findings=None, notes='Warm.'))
    example().save(tmp_path / 'cal.h5')
    assert main(['report', str(tmp_path / 'cal.h5'), '-o', str(tmp_path / 'page.html'), '--json']) == 3
    told, page = json.loads(capsys.readouterr().out), (tmp_path / 'page.html').read_text(encoding='utf-8')
    assert told['findings'][1] == asdict(TWIN) | {'channels': [3, 0]} and told['corrects'] == 'all'
    assert all(f'[{finding.code}]' in page for finding in (DOUBT, TWIN, NOTE)) and '<b>fit' not in page


def test_a_dead_channel_reaches_a_campaigns_table_with_its_code(tmp_path):
    samples, rate = soundfile.read(FILES / 'campaign_0.1.0' / 'run1.wav')
    samples[:, 4] = 0
    soundfile.write(tmp_path / 'run.wav', samples, rate)
    scene = ['--mics', str(FILES / 'campaign_0.1.0' / 'mics.csv'), '--azimuth', '0', '180', '--block-size', '128']
    main(['batch', str(tmp_path / 'run.wav'), *scene, '-o', str(tmp_path / 'out')])
    with (tmp_path / 'out' / 'recordings.csv').open(encoding='utf-8-sig') as file:
        (row,) = csv.DictReader(file)
    assert 'dead_channel' in row['finding_codes'].split()
    (fault,) = [one for one in sc.Calibration.load(row['calibration_file']).findings if one.kind == 'bad_channel']
    assert (fault.code, fault.channels) == ('dead_channel', (4,))
