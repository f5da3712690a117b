"""The kinds of array on the two scoreboards: how a measurement is drawn, and which faults it can have."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from common import FIRST_SEED, FIRST_VECTOR_SEED

import everyday_scenes
import setup_faults
import sphere_scenes
import troubles
import vector_faults
import vector_scenes
from sample_faults import SAMPLE_FAULTS


class Family(NamedTuple):
    draw: Callable
    choices: dict
    faults: dict
    #: The runs on the first scoreboard, and those of each fault on the second.
    runs: int
    repeats: int
    first_seed: int = FIRST_SEED


def named(*faults):
    return {fault.__name__: fault for fault in faults}


def sphere_again(measurement, rng, **changes):
    vars(measurement).update(vars(sphere_scenes.draw(rng.integers(2**31), **measurement.choices | changes)))


def open_steering(measurement, rng):
    measurement.is_stated = False
    return {'scattering_body'}, []


def open_array(measurement, rng):
    sphere_again(measurement, rng, body='open')
    return {'no_scattering_body'}, []


def tones_in_a_room(measurement, rng):
    sphere_again(measurement, rng, sound='tones', field='room 0.35 s')
    return {'tones', 'poor_fit'}, []


def geometry_unit(measurement, rng):
    measurement.told = measurement.stated * rng.choice([1000, 100])
    return {'wrong_unit'}, []


_ANYWHERE = SAMPLE_FAULTS | named(
    setup_faults.late_channel,
    setup_faults.late_group,
    setup_faults.multiplexer,
    setup_faults.wrong_scale,
    setup_faults.common_pickup,
)
_ON_A_SPHERE = named(
    setup_faults.swapped_pair, setup_faults.shifted_channels, open_steering, open_array, tones_in_a_room
)
_OF_VECTOR_ARRAYS = named(
    vector_faults.swapped_pair,
    vector_faults.inverted_channel,
    vector_faults.wrong_unit,
    vector_faults.tones_in_a_room,
    vector_faults.crowd,
    vector_faults.mistyped_sensor,
    geometry_unit,
)
FAMILIES = {
    'microphones': Family(
        everyday_scenes.draw, everyday_scenes.CHOICES, setup_faults.SETUP_FAULTS | SAMPLE_FAULTS, 300, 13
    ),
    'spheres': Family(sphere_scenes.draw_everyday, sphere_scenes.CHOICES, _ANYWHERE | _ON_A_SPHERE, 100, 5),
    'single-sensors': Family(
        partial(vector_scenes.draw_everyday, arrays=vector_scenes.SINGLE),
        vector_scenes.CHOICES,
        vector_faults.VECTOR_FAULTS,
        100,
        5,
        FIRST_VECTOR_SEED,
    ),
    # An array resolves directions so finely that stated ones must be right.
    'vector-arrays': Family(
        partial(vector_scenes.draw_everyday, arrays=vector_scenes.ARRAYS, misaimed=0),
        vector_scenes.CHOICES,
        _ANYWHERE | _OF_VECTOR_ARRAYS,
        100,
        5,
        FIRST_VECTOR_SEED,
    ),
}


def parser_of(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument('family', nargs='?', choices=FAMILIES, default='microphones')
    parser.add_argument('--runs', type=int)
    parser.add_argument('--first-seed', type=int, help='seeds below the default are for tuning')
    return parser


def seeds_of(arguments, runs):
    first = FAMILIES[arguments.family].first_seed if arguments.first_seed is None else arguments.first_seed
    return range(first, first + (arguments.runs or runs))


def calibrated(measurement):
    return troubles.quietly(measurement.spectra(), measurement.steer(), cached=False, **measurement.settings())
