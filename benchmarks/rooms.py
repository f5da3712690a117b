"""Default settings in rooms: measured responses, recorded talkers, and simulations."""

from dataclasses import replace

from common import DATA, FIRST_SEED, has_data, run_sections, summary

import everyday_scenes
import measured
import numpy as np
import scenes
import troubles

ROOMS = {'room7': measured.ROOM_SPEAKERS, 'room7_live': measured.LIVE_SPEAKERS}


def six_takes():
    """Six takes of 10 s, 350 to 3250 Hz. Targets: noise 0.12 dB, 0.6°; speech 0.2 dB, 1°."""
    for room, speakers in ROOMS.items() if has_data() else ():
        for sound in ('white', 'bursts', 'talker'):
            outcomes = []
            for seed in range(FIRST_SEED, FIRST_SEED + 4):
                rng = np.random.default_rng(seed)
                takes = [measured.room7(DATA, [one], rng, seconds=10, sound=sound, snr=40) for one in speakers]
                calibration = troubles.quietly(takes, measured.circle_steering())
                outcomes.append(troubles.judged(calibration, lambda f: measured.room7_gains(DATA, f), (350, 3250)))
            print(f'{room}, {sound}:', summary(outcomes), flush=True)


def room7():
    """Measured room responses, 300 to 3300 Hz. Target: 0.5 dB, and no more than the uncalibrated 2.7°."""
    speakers = measured.ROOM_SPEAKERS
    cases = {
        'one source': [[[one]] for one in speakers] * 2,
        'three sources': [
            [three]
            for three in ([0, 120, 240], [30, 180, 300], [0, 30, 180], [120, 240, 300], [0, 120, 300], [30, 120, 240])
        ]
        * 2,
        'six takes': [[[one] for one in speakers]] * 4,
    }
    rng = np.random.default_rng(FIRST_SEED)
    for added in (0, 30) if has_data() else ():
        for label, runs in cases.items():
            outcomes = []
            for takes in runs:
                gains = np.exp(1j * np.radians(rng.uniform(-added, added, 7)))
                calibration = troubles.quietly(
                    [measured.room7(DATA, take, rng, gains) for take in takes], measured.circle_steering()
                )
                outcomes.append(
                    troubles.judged(
                        calibration, lambda f, g=gains: measured.room7_gains(DATA, f) * g, measured.ROOM_BAND
                    )
                )
            print(f'±{added}° added, {label}:', summary(outcomes), flush=True)


def other_rooms():
    """Three simulated rooms, three arrays, one source or three."""
    angles, rng = np.arange(8) * np.pi / 4, np.random.default_rng(FIRST_SEED)
    arrays = measured.ROOM_MICS, 0.1 * np.array([np.cos(angles), np.sin(angles), 0 * angles]), scenes.spiral(16, 0.4)
    for db, deg in ((0, 0), (3, 30)):
        outcomes = []
        for size, reverberation in (([7, 5, 3], 0.3), ([9, 6, 3.5], 0.5), ([4.5, 3.8, 2.6], 0.25)):
            for mics in arrays:
                for azimuths in ([65], [10, 140, 250]):
                    gains = scenes.drifted(mics.shape[1], rng, db, deg, delay=0, ripple=0)
                    spectra = troubles.shoebox(mics, azimuths, size, reverberation, rng, gains([0])[0])
                    outcomes.append(
                        troubles.judged(
                            troubles.quietly(spectra, measured.circle_steering(mics)), gains, measured.ROOM_BAND
                        )
                    )
        print(f'±{db} dB, ±{deg}°:', summary(outcomes), flush=True)


def talkers():
    """Recorded talkers, 400 to 5000 Hz. Known errors are added; what stays of them counts against the plain result."""
    for name, mics in measured.TALKER_MICS.items() if has_data() else ():
        plain = troubles.quietly(*measured.talkers(DATA, name))
        print(f'{name} as recorded: {plain!r}')
        for sensors in ('mems', 'drifted'):
            outcomes = []
            for seed in range(FIRST_SEED, FIRST_SEED + 8):
                added = scenes.drifted(mics.shape[1], np.random.default_rng(seed), *everyday_scenes.SENSORS[sensors])
                calibration = troubles.quietly(*measured.talkers(DATA, name, added))
                relative = replace(calibration, gains=calibration.gains / plain.gains)
                outcomes.append(troubles.judged(relative, added, everyday_scenes.BAND))
            print(f'  {sensors} errors added:', summary(outcomes), flush=True)


if __name__ == '__main__':
    run_sections(six_takes, room7, other_rooms, talkers)
