"""Recordings as each format's own library writes them."""

import struct

import h5py
import numpy as np
import soundfile

import acoular_selfcal as sc

RATE = 51200
COUNTS = np.random.default_rng(0).integers(-20000, 20000, (3000, 4)).astype(np.int16)
SAMPLES = COUNTS / 2**15


def read(path, **options):
    """Return all samples, read in blocks that fit no chunk or part."""
    recording = sc.read_recording(path, **options)
    blocks = list(recording.result(700))
    assert {len(block) for block in blocks[:-1]} <= {700} and sum(map(len, blocks)) == recording.num_samples
    return np.concatenate(blocks)


def write_hdf5(path, data=COUNTS, attributes=(('sample_freq', RATE),), others=(), root=(), libver=None, **options):
    with h5py.File(path, 'w', libver=libver) as file:
        file.create_dataset('time_data', data=data, **options).attrs.update(attributes)
        file.update(others)
        file.attrs.update(root)
    return path


def write_mono_files(folder, samples=SAMPLES, rate=RATE, name='Mic{}.wav'):
    folder.mkdir()
    for number, channel in enumerate(samples.T, 1):
        soundfile.write(folder / name.format(number), channel, rate, 'FLOAT')
    return folder


def add_chunk(path, name, body):
    """Put a chunk in front of all others, as recorders do."""
    rest = name + struct.pack('<I', len(body)) + body + bytes(len(body) % 2) + path.read_bytes()[12:]
    path.write_bytes(b'RIFF' + struct.pack('<I', len(rest) + 4) + b'WAVE' + rest)


def bext(time_reference, description=b''):
    return description.ljust(338, b'\0') + struct.pack('<Q', time_reference) + bytes(256)


def write_tdms(path, groups, segments=3, root=None):
    """`groups` maps a group's name to its channels, each a name, its samples and its properties."""
    from nptdms import ChannelObject, RootObject, TdmsWriter

    with TdmsWriter(str(path)) as writer:
        for part in range(segments):
            objects = [
                ChannelObject(group, name, np.array_split(np.ascontiguousarray(data), segments)[part], properties)
                for group, channels in groups.items()
                for name, data, properties in channels
            ]
            writer.write_segment([RootObject(root or {}), *objects])
    return path


def uff_signal(data, rate=RATE, **fields):
    import pyuff

    usual = {'binary': 0, 'func_type': 1, 'abscissa_spacing': 1, 'abscissa_spec_data_type': 17, 'id1': 'Mic'}
    usual |= {'rsp_node': 1, 'rsp_dir': 0, 'ref_node': 0, 'ref_dir': 0, 'rsp_ent_name': 'NONE', 'ref_ent_name': 'NONE'}
    usual |= {'ordinate_spec_data_type': 15, 'orddenom_spec_data_type': 0, 'x': np.arange(len(data)) / rate}
    return pyuff.prepare_58(data=np.array(data), **usual | fields)


def write_uff(path, signals):
    import pyuff

    pyuff.UFF(str(path)).write_sets(signals, mode='add')
    return path
