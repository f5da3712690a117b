"""Calibrate the gains and the geometry of a small array in an ordinary room, and draw both.

The folder must hold impulse responses of the 7-microphone array of R3VIVAL (github.com/facebookresearch/R3VIVAL,
CC BY 4.0, Meta): one WAV file for each place of the loudspeaker. Noise played through each makes one take.
The calibration is told neither the signal nor where the loudspeakers stand.
"""

import argparse
from pathlib import Path

import acoular as ac

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import fftconvolve

import acoular_selfcal as sc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument('folder', type=Path, help='the folder with the room responses')
parser.add_argument('--output', default='room.png', help='the picture to write')
arguments = parser.parse_args()
ac.config.global_caching = 'none'

files = sorted(arguments.folder.glob('*.wav'))
if not files:
    parser.error(f'{arguments.folder} holds no WAV file. Give the folder with the room responses.')

rng, takes = np.random.default_rng(0), []
for file in files:
    responses = sc.read_recording(file)
    noise = rng.normal(size=(int(10 * responses.sample_freq) + responses.num_samples, 1))
    heard = fftconvolve(noise, responses.data[:], 'valid', axes=0)
    samples = ac.TimeSamples(data=heard, sample_freq=responses.sample_freq)
    takes.append(ac.PowerSpectra(source=samples, window='Hanning', overlap='50%', freq_range=(300, 3300)))

# As the array's makers state it: six microphones 48 mm around a seventh, which is of another type.
h = np.sqrt(0.5)
stated = 0.048 * np.array([(1, 0, 0), (-1, 0, 0), (0, -h, h), (0, h, h), (0, -h, -h), (0, h, -h), (0, 0, 0)]).T
grid = sc.DirectionGrid(azimuth=np.arange(0, 360, 2.0))
steer = sc.PlaneWaveSteeringVector(grid=grid, mics=ac.MicGeom(pos_total=stated))

calibrated = sc.SelfCalibratedSpectra(freq_data=takes, steer=steer)
calibration = calibrated.calibration

print('Reliable:', calibration.reliable)
for finding in calibration.findings:
    print(f'{finding.code}: {finding.text}')
levels = 20 * np.log10(np.abs(calibration.gains[calibration.solved])).mean(axis=0)
# A beamformer gets these positions with steer=calibrated.calibrated_steer.
moves = 1000 * (calibration.refined_positions - stated)
for channel, (level, move, std) in enumerate(zip(levels, moves.T, 1000 * calibration.position_std.T, strict=True)):
    offsets = ', '.join(
        f'{axis} {part:+z.2f} ± {error:.2f}' for axis, part, error in zip('xyz', move, std, strict=True)
    )
    print(f'Channel {channel}: {level:+.2f} dB; from its stated place {offsets} mm')

figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout='constrained')
sc.plot_response(calibration, axes[:, 0])
sc.plot_geometry(calibration, axes[:, 1])
figure.savefig(arguments.output, dpi=80)
print('Wrote', arguments.output)
