"""The calibration table and its file."""

import copy
import dataclasses
import json
import operator
import pickle

import h5py
import numpy as np
import pytest
import tables
from folders import FILES

import acoular_selfcal as sc
from acoular_selfcal._support.atomic import atomic_output

VERSION_1 = FILES / 'calibration_v1.h5'
VERSION_2 = VERSION_1.with_name('calibration_v2.h5')


def example():
    """The calibration in the version-1 file."""
    return sc.Calibration(
        frequencies=[0, 500, 1000],
        gains=[[1, 1, 1], [2, 0.5j, 1], [-2, 0.5 + 0.25j, 1]],
        std_db=np.full((3, 3), 0.125),
        solved=[False, True, True],
        bad_reasons={2: 'dead – “no signal”'},
        reliable=False,
        reasons=['Too short.'],
        polarity=[-1, 1, 1],
        source_positions=[[0], [0], [1]],
        mic_positions=np.eye(3),
        channel_numbers=[0, 2, 3],
        sample_freq=2000,
        grid=np.ones((3, 4)),
        grid_shape=(2, 2),
        diagnostics={'tightness': [0, 0.5, 0.25], 'lambda': np.arange(3)},
        settings={'estimator': {'name': 'CovarianceFit'}, 'num_snapshots': [np.inf], 'num_channels_total': np.int64(5)},
    )


def refined_example():
    """The calibration in the version-2 file."""
    return dataclasses.replace(
        example(),
        refined_positions=np.eye(3) + np.diag([0.001, -0.002, 0]),
        position_std=[[0.0001, 0.0002, 0.0003], [0.0004, 0.0005, 0.0006], [0, 0, 0]],
        speed_of_sound=346.5,
        speed_of_sound_std=0.25,
        far_field=True,
        source_positions=[[0, 1], [0, 0], [1, 0]],
        source_powers=np.ones((3, 2)),
        source_takes=[0, 0],
        source_ranges=[1.5, np.inf],
        settings={'speed_of_sound': 343.0},
    )


def assert_same(one, other):
    for field in dataclasses.fields(one):
        np.testing.assert_equal(getattr(one, field.name), getattr(other, field.name), err_msg=field.name)


@pytest.fixture
def saved(tmp_path):
    example().save(tmp_path / 'cal.h5')
    return tmp_path / 'cal.h5'


def test_known_gains_need_two_fields():
    known = sc.Calibration(frequencies=[0, 8000], gains=[1, 2j])
    assert known.gains.tolist() == [[1, 2j]] * 2
    assert known.reliable and known.solved.all() and known.bad_channels == [] and known.num_channels_total == 2


def test_nothing_can_be_changed_even_after_pickling():
    gains = np.ones((1, 2), complex)
    own = sc.Calibration(frequencies=100, gains=gains)
    gains[:] = 5
    assert (own.gains == 1).all()
    for known in (example(), pickle.loads(pickle.dumps(example())), copy.deepcopy(example())):
        assert_same(known, example())
        for change, *arguments in (
            (setattr, known, 'reliable', True),
            (known.gains.fill, 0),
            (known.gains.setflags, True),
            (known.diagnostics['tightness'].fill, 0),
            (known.bad_channels.append, 0),
            (known.bad_reasons.pop, 2),
            (operator.setitem, known.settings['estimator'], 'name', ''),
        ):
            with pytest.raises((AttributeError, ValueError, TypeError)):
                change(*arguments)
    assert json.loads(json.dumps(known.settings, allow_nan=False))['num_snapshots'] == ['inf']


@pytest.mark.parametrize(
    'change',
    [
        {'gains': np.zeros((3, 3))},
        {'gains': np.full((3, 3), np.nan)},
        {'gains': np.ones((2, 3))},
        {'frequencies': [-1, 0, 1]},
        {'std_db': -np.ones((3, 3))},
        {'delays': [1j, 0, 0]},
        {'polarity': [0, 1, 1]},
        {'bad_channels': [3]},
        {'channel_numbers': [0, 0, 1]},
        {'channel_numbers': [0, 1.5, 2]},
        {'grid_shape': (5,)},
        {'sample_freq': 0},
        {'refined_positions': np.ones((3, 2))},
        {'refined_positions': np.full((3, 3), np.nan)},
        {'position_std': -np.ones((3, 3))},
        {'source_ranges': [-1]},
        {'source_ranges': [1, 2]},
        {'speed_of_sound': 0},
        {'speed_of_sound': np.nan},
        {'speed_of_sound': 'fast'},
        {'speed_of_sound': [343, 344]},
        {'speed_of_sound_std': -1, 'speed_of_sound': 343},
        {'speed_of_sound_std': 1},
        {'mic_positions': np.ones((3, 2))},
        {'mic_positions': 'none'},
    ],
)
def test_inconsistent_fields_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        dataclasses.replace(example(), **change)


def test_files_keep_every_field_and_version_1_stays_readable(saved):
    for path in (saved, VERSION_1):
        assert_same(sc.Calibration.load(path), example())
    with h5py.File(saved) as file:
        assert file['gains'][2, 1] == 0.5 + 0.25j
        assert json.loads(file['description'][()])['bad_channels'] == [2]


def test_version_2_keeps_the_refined_geometry(tmp_path):
    refined_example().save(tmp_path / 'cal.h5')
    for path in (tmp_path / 'cal.h5', VERSION_2):
        assert_same(sc.Calibration.load(path), refined_example())
        with h5py.File(path) as file:
            assert file.attrs['format_version'] == (2 if path == VERSION_2 else 4)
            assert file['refined_positions'][1, 1] == 0.998
            assert json.loads(file['description'][()])['speed_of_sound'] == 346.5
    with h5py.File(tmp_path / 'cal.h5', 'a') as file:
        del file.attrs['sha256'], file['refined_positions']
    with pytest.raises(ValueError, match='lacks refined_positions'):
        sc.Calibration.load(tmp_path / 'cal.h5')


def test_version_1_counts_as_held_at_the_stated_geometry():
    old = sc.Calibration.load(VERSION_1)
    assert (old.refined_positions == np.eye(3)).all() and not old.position_std.any()
    assert (old.speed_of_sound, old.speed_of_sound_std) == (None, 0)
    assert old.source_ranges == pytest.approx([np.sqrt(6) / 3])


def test_defaults_follow_what_is_replaced():
    moved = dataclasses.replace(example(), mic_positions=np.zeros((3, 3)), settings={'speed_of_sound': 340})
    assert not moved.refined_positions.any() and moved.source_ranges.tolist() == [1] and moved.speed_of_sound == 340
    assert dataclasses.replace(moved, settings={'speed_of_sound': 350}).speed_of_sound == 350
    assert dataclasses.replace(moved, settings={'speed_of_sound': 'warm'}).speed_of_sound is None
    assert dataclasses.replace(moved, far_field=True).source_ranges.tolist() == [np.inf]


def test_a_refinement_lasts_only_with_the_positions_that_it_started_from():
    refined = pickle.loads(pickle.dumps(refined_example()))
    assert_same(dataclasses.replace(refined, mic_positions=np.eye(3), settings=dict(refined.settings)), refined)
    other = dataclasses.replace(refined, mic_positions=2 * np.eye(3))
    assert (other.refined_positions == 2 * np.eye(3)).all() and not other.position_std.any()


def test_a_program_that_knows_only_version_1_can_select_channels_and_sources():
    refined = refined_example()
    per_channel = ['gains', 'std_db', 'std_deg', 'delays', 'polarity', 'noise_powers', 'mic_positions', 'mic_axes']
    per_channel += ['channel_numbers', 'channel_misfit_before', 'channel_misfit_after']
    changes = {name: getattr(refined, name)[..., [1, 0]] for name in per_channel}
    changes |= {name: getattr(refined, name)[..., :1] for name in ('source_positions', 'source_powers', 'source_takes')}
    part = dataclasses.replace(refined, **changes, bad_channels=[])
    assert part.refined_positions.tolist() == [[0, 1.001], [0.998, 0], [0, 0]]
    assert part.position_std[0].tolist() == [0.0002, 0.0001] and part.source_ranges.tolist() == [1.5]


def test_a_newer_or_foreign_file_says_so(saved, tmp_path):
    with tables.open_file(saved, 'a') as file:
        file.root._v_attrs.format_version = 5
    with pytest.raises(ValueError, match=r'newer.*Upgrade'):
        sc.Calibration.load(saved)
    with tables.open_file(saved, 'w') as file:
        file.create_array('/', 'time_data', np.ones((4, 2)))
    with pytest.raises(ValueError, match='looks like a recording'):
        sc.Calibration.load(saved)
    with pytest.raises(FileNotFoundError):
        sc.Calibration.load(tmp_path / 'absent.h5')


def test_damage_is_noticed(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(example().gains.tobytes()) + 3] ^= 1
    for content in (b'', b'frequency,gain', whole[: len(whole) // 2], flipped, flipped[:-1], b'?' + whole[1:]):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match='damaged'):
            sc.Calibration.load(saved)


@pytest.mark.parametrize(
    ('replacement', 'message'),
    [
        (None, 'lacks gains'),
        ({'data': np.zeros((3, 3))}, 'nonzero'),
        ({'shape': (10**6,) * 2, 'dtype': 'f8', 'chunks': True}, 'limit'),
    ],
)
def test_an_edited_file_is_still_checked(saved, replacement, message):
    with h5py.File(saved, 'a') as file:
        del file.attrs['sha256'], file['gains']
        if replacement:
            file.create_dataset('gains', **replacement)
    with pytest.raises(ValueError, match=message):
        sc.Calibration.load(saved)


def test_no_flipped_bit_gives_another_calibration(saved):
    whole = saved.read_bytes()
    for position in range(0, len(whole) - 70, 37):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 64]) + whole[position + 1 :])
        with pytest.raises(ValueError, match='checksum'):
            sc.Calibration.load(saved)


def test_loading_unpickles_nothing(saved, tmp_path):
    marker = tmp_path / 'marker'

    class Touch:
        def __reduce__(self):
            return marker.touch, ()

    with tables.open_file(saved, 'a') as file:
        file.root._v_attrs.note = file.root.gains.attrs.note = Touch()
        file.create_vlarray('/', 'extra', tables.ObjectAtom()).append(Touch())
    assert_same(sc.Calibration.load(saved), example())
    assert not marker.exists()
    tables.open_file(saved).close()
    assert marker.exists()


def test_an_interrupted_write_keeps_the_old_file_and_leaves_no_other(saved):
    with pytest.raises(KeyboardInterrupt), atomic_output(saved) as temporary:
        assert temporary.suffix == '.h5'
        temporary.write_bytes(b'half')
        raise KeyboardInterrupt
    assert list(saved.parent.glob('*.h5')) == [saved]
    assert_same(sc.Calibration.load(saved), example())
    with pytest.raises(FileNotFoundError, match='folder'):
        example().save(saved.parent / 'absent' / 'cal.h5')
