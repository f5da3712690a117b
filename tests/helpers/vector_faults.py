"""Faults that vector sensors can have, drawn into a measurement of `vector_scenes`.

Each function spoils a measurement in place. It returns the codes that name it rightly, and the channels at fault.
"""

import numpy as np
import sample_faults
import setup_faults
import vector_scenes
from scipy.spatial.transform import Rotation

#: ρc of air in Pa s/m.
IMPEDANCE = 1.204 * 343


def scale(measurement, factors):
    """Multiply the channels by (Q) factors, which become part of the true gains."""
    measurement.responses = measurement.responses * factors
    measurement.takes = [take * factors for take in measurement.takes]


def reorder(measurement, order):
    """Record the channels in another order than stated. Each keeps its gain."""
    measurement.responses = measurement.responses[:, order]
    measurement.takes = [take[:, order] for take in measurement.takes]


def _drawn_again(measurement, rng, **changes):
    vars(measurement).update(vars(vector_scenes.draw(rng.integers(2**31), **measurement.choices | changes)))


def _is_velocity(measurement):
    return measurement.stated_axes.any(axis=0)


def swapped_pair(measurement, rng):
    """Two velocity channels can be told apart by stated directions alone, and leave the gains right otherwise."""
    order = np.arange(measurement.stated.shape[1])
    pair = rng.choice(order, 2, replace=False)
    order[pair] = pair[::-1]
    reorder(measurement, order)
    return {'swapped_channels'}, pair.tolist()


def inverted_channel(measurement, rng):
    """With stated directions, since nothing else shows it."""
    _drawn_again(measurement, rng, known=True, sources='six takes', seconds=5)
    channel = int(rng.choice(np.flatnonzero(_is_velocity(measurement))))
    scale(measurement, np.where(np.arange(measurement.stated.shape[1]) == channel, -1, 1))
    return {'inverted_axis'}, [channel]


def wrong_convention(measurement, rng):
    """FuMa or N3D is given as AmbiX."""
    _drawn_again(measurement, rng, array='ambix')
    if rng.uniform() < 0.5:
        scale(measurement, np.array([0.5**0.5, 1, 1, 1]))
        reorder(measurement, [0, 3, 1, 2])
    else:
        scale(measurement, np.array([1, 3, 3, 3]) ** 0.5)
    return {'ambisonics_convention'}, []


def wrong_unit(measurement, rng):
    """Velocity in m/s is given as Pa, or the reverse."""
    if rng.uniform() < 0.5:
        scale(measurement, np.where(_is_velocity(measurement), 1 / IMPEDANCE, 1))
    else:
        measurement.told_geometry = {'velocity_unit': 'm/s'}
        measurement.responses = measurement.responses * np.where(_is_velocity(measurement), IMPEDANCE, 1)
    return {'velocity_unit'}, []


def wrong_directions(measurement, rng):
    """One stated direction, or all, are 40° to 140° off in azimuth."""
    _drawn_again(measurement, rng, known=True, sources='six takes', seconds=5)
    turn = Rotation.from_euler('z', rng.choice([-1, 1]) * rng.uniform(40, 140), degrees=True).as_matrix()
    for take in range(6) if rng.uniform() < 0.5 else [rng.integers(6)]:
        measurement.known[take] = turn @ measurement.known[take]
    return {'stated_directions'}, []


def mistyped_sensor(measurement, rng):
    """All channels of one vector sensor are stated 15 to 80 mm from their place."""
    told = measurement.stated.copy()
    channels = np.flatnonzero((told == told[:, [rng.integers(told.shape[1])]]).all(axis=0))
    told[rng.choice(np.flatnonzero(np.ptp(told, axis=1))), channels] += rng.choice([-1, 1]) * rng.uniform(0.015, 0.08)
    measurement.told = told
    return {'misplaced_channel'}, channels[:1].tolist()


def tones_in_a_room(measurement, rng):
    _drawn_again(measurement, rng, sound='tones', field=f'room {rng.choice([0.35, 0.7])} s')
    return {'tones', 'poor_fit'}, []


def crowd(measurement, rng):
    _drawn_again(measurement, rng, sources='crowd', seconds=5)
    return {'poor_fit', 'too_many_sources', 'diffuse_sound'}, []


VECTOR_FAULTS = {
    fault.__name__: fault
    for fault in (
        setup_faults.late_channel,
        setup_faults.late_group,
        setup_faults.multiplexer,
        swapped_pair,
        inverted_channel,
        wrong_convention,
        wrong_unit,
        wrong_directions,
        setup_faults.common_pickup,
        tones_in_a_room,
        crowd,
        sample_faults.clipping,
        sample_faults.dropout,
        sample_faults.knock,
        sample_faults.gain_step,
        sample_faults.slip,
        sample_faults.recorder_offset,
        sample_faults.clock_drift,
        sample_faults.noise_channel,
        sample_faults.dead_channel,
        sample_faults.duplicate,
    )
}
