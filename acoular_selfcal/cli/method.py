"""The flags that say how to calibrate, which ``estimate`` and ``batch`` share."""

import argparse
from pathlib import Path
from typing import Any

from ..blocks import paper_estimators
from ..blocks.estimators import CovarianceFit, Estimator
from ..campaign.recipe import BLOCK_SIZES, Recipe
from ..io.geometry import locate_file
from ..io.levels import read_levels
from . import values
from .scene import add_scene, read_scene

_ESTIMATORS: dict[str, Any] = {
    'covariance-fit': CovarianceFit,
    'coarray-sdp': paper_estimators.CoarraySDP,
    'element-space': paper_estimators.ElementSpace,
    'weiss-friedlander': paper_estimators.WeissFriedlander,
    'paulraj-kailath': paper_estimators.PaulrajKailath,
    'sparse-tls': paper_estimators.SparseTLS,
}
_FIT_FLAGS = {'direct_sound': '--direct-sound or --no-direct-sound', 'position_tolerance': '--position-tolerance'}


def add_method(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the array, the sources, the method and the files."""
    add_scene(parser)
    group = parser.add_argument_group('method')
    values.add_band(group, 'the frequencies to solve, in Hz, ends included, or else the nearest bin (default: all)')
    group.add_argument(
        '--block-size',
        type=int,
        choices=BLOCK_SIZES,
        default=1024,
        metavar='N',
        help='of the FFT, a power of two from 128 to 65536 (default: 1024); the window is Hann, with 50 %% overlap',
    )
    group.add_argument(
        '--calib', metavar='XML', help='an Acoular level calibration to apply first; the gains are what remains'
    )
    group.add_argument(
        '--num-sources',
        type=values.count,
        metavar='N',
        help='sources in each take, known ones included; at most 200 (default: found from the data)',
    )
    group.add_argument(
        '--estimator',
        type=_estimator_name,
        choices=_ESTIMATORS,
        default='covariance-fit',
        metavar='NAME',
        help=f'{", ".join(_ESTIMATORS)} (default: the first); the others solve bin by bin, so give a narrow --band',
    )
    group.add_argument(
        '--no-pooling', action='store_true', help='do not smooth the gains over frequency (covariance-fit)'
    )
    group.add_argument(
        '--direct-sound',
        action=argparse.BooleanOptionalAction,
        help='estimate from the direct sound alone, or from all sound '
        '(covariance-fit; default: the direct sound where reflections matter)',
    )
    group.add_argument(
        '--position-tolerance',
        type=values.non_negative,
        metavar='METRES',
        help='standard deviation of the stated positions along each axis; 0 holds them '
        '(covariance-fit; default: found from the data)',
    )
    values.add_reading(parser).add_argument(
        '--take',
        nargs=2,
        type=values.non_negative,
        action='append',
        dest='takes',
        metavar=('START', 'STOP'),
        help='a stretch in seconds during which the sources stand still; repeat the flag for each of their places',
    )


def _estimator_name(text: str) -> str:
    """Accept the names of the classes too."""
    return {name.replace('-', ''): name for name in _ESTIMATORS}.get(text.lower().replace('-', ''), text)


def read_method(arguments: argparse.Namespace, n_jobs: int = 1) -> tuple[Recipe, list[Path | None]]:
    """Return the recipe that the flags describe, and the files that went into it."""
    scene = read_scene(arguments)
    levels = None if arguments.calib is None else locate_file(arguments.calib)
    recipe = Recipe(
        steer=scene.steer,
        estimator=_estimator(arguments, n_jobs),
        band=arguments.band,
        block_size=arguments.block_size,
        level_factors=None if levels is None else read_levels(levels),
        reference_channels=scene.reference_channels,
        known_sources=scene.known_sources,
        num_sources=arguments.num_sources,
        channel_names=scene.channel_names,
        takes=arguments.takes,
        keep_speed_of_sound=arguments.speed_of_sound is not None,
        **values.reading(arguments),
    )
    return recipe, [scene.geometry_file, levels]


def _estimator(arguments: argparse.Namespace, n_jobs: int) -> Estimator:
    estimator = _ESTIMATORS[arguments.estimator]()
    if arguments.no_pooling:
        if not isinstance(estimator, CovarianceFit):
            raise ValueError(f'{arguments.estimator} never pools over frequency. Leave out --no-pooling.')
        estimator.pooling = False
    for name, flag in _FIT_FLAGS.items():
        if (value := getattr(arguments, name)) is not None:
            if not isinstance(estimator, CovarianceFit):
                raise ValueError(f'Only covariance-fit takes {flag}. Leave that out for {arguments.estimator}.')
            setattr(estimator, name, value)
    if 'n_jobs' in estimator.trait_names():
        estimator.n_jobs = n_jobs
    return estimator
