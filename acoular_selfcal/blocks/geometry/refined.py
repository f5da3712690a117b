"""Copies of a geometry, an environment and a steering vector with what a calibration has refined or found bad."""

import copy
from typing import Any, TypeVar

import acoular as ac

import numpy as np
from traits.api import HasTraits, TraitError

from ...calibration import Calibration
from ...calibration.displacement import has_moved, has_other_speed
from ...calibration.turning import has_turned
from ...core.arrays import Array
from ...core.model.directions import rotation_between
from ..caching.digests import is_foreign
from ..messages import warn_user
from ..recordings import geometry_numbering
from .manifold import has_own_transfer
from .sensors import Geometry, VectorSensorGeom

Block = TypeVar('Block', bound=HasTraits)


def refined_steering(steer: ac.SteeringVector, calibration: Calibration) -> ac.SteeringVector:
    """Return a copy of the steering vector that a calibration was made with, on the same grid."""
    mics, moved = steer.mics, has_moved(calibration)
    numbers, env = geometry_numbering(mics).numbers, _with_speed(steer.env, calibration.speed_of_sound or steer.env.c)
    placed = with_positions(mics, numbers, calibration.refined_positions) if moved else _copy(mics)
    # Assigned aloud, so that a subclass which observes them can drop what it has computed.
    refined = _copy(steer).trait_set(mics=with_axes(placed, numbers, calibration), env=env)
    if has_own_transfer(steer):
        _warn_if_not_followed(steer, _copy(steer).trait_set(mics=placed, env=env), refined, calibration)
    return refined


def _warn_if_not_followed(
    stated: ac.SteeringVector, placed: ac.SteeringVector, turned: ac.SteeringVector, calibration: Calibration
) -> None:
    """Try positions and axes apart, since a subclass may follow the one and not the other."""
    probe, name = calibration.frequencies.max(), type(stated).__name__

    def agree(one: ac.SteeringVector, other: ac.SteeringVector) -> bool:
        return np.array_equal(one.transfer(probe), other.transfer(probe))

    if (has_moved(calibration) or has_other_speed(calibration)) and agree(stated, placed):
        warn_user(
            f'{name}.transfer does not follow its mics and env, so calibrated_steer still has the '
            'stated geometry. Build it anew on calibration.refined_positions, or hold the positions with '
            'CovarianceFit(position_tolerance=0).'
        )
    if has_turned(calibration) and agree(placed, turned):
        warn_user(
            f'{name}.transfer does not follow the orientation of its mics, so calibrated_steer still has the stated '
            'axes. Build it anew on calibration.refined_axes.'
        )


def without_channels(steer: ac.SteeringVector, positions: list[int], probe: float) -> ac.SteeringVector:
    """Return a copy whose geometry also masks the channels at these positions. It is tried at the frequency `probe`."""
    mics = steer.mics
    own = (
        _copy(mics)
        if isinstance(mics, VectorSensorGeom) or is_foreign(mics)
        else Geometry(pos_total=mics.pos_total.copy())
    )
    own.invalid_channels = geometry_numbering(mics).without(positions).masked
    masked = _copy(steer).trait_set(mics=own, env=_copy(steer.env))
    if has_own_transfer(steer) and np.shape(masked.transfer(probe))[1] != own.num_mics:
        raise ValueError(
            f'{type(steer).__name__}.transfer does not follow its mics, so it cannot leave out the bad channels. '
            f'Build it anew without the channels {own.invalid_channels}, and mask those in the recording too.'
        )
    return masked


def with_environment(steer: ac.SteeringVector, env: ac.Environment) -> ac.SteeringVector:
    """Return the steering vector if it has this environment, and else a copy that does."""
    return steer if env is steer.env else _copy(steer).trait_set(env=env)


def with_positions(mics: ac.MicGeom, channels: Array, positions: Array) -> ac.MicGeom:
    """Return a copy of a geometry with other (3, N) positions for the channels (N) of these unmasked numbers.

    A vector sensor moves as a whole, to the mean of its given channels.
    """
    if isinstance(mics, VectorSensorGeom):
        owners, places = mics.sensor_numbers()[channels], np.array(mics.sensor_pos).reshape(3, -1)
        for sensor in np.unique(owners):
            given = positions[:, owners == sensor]
            # Counted from the first, the mean of equal positions is exact.
            places[:, sensor] = given[:, 0] + (given - given[:, :1]).mean(axis=1)
        return _copy(mics).trait_set(file=None, sensor_pos=places)
    places = np.array(mics.pos_total)
    places[:, channels] = positions
    # Acoular's own digest hashes rounded numbers, and of a long array only the ends.
    return _as_users_class(mics, places) or Geometry(pos_total=places, invalid_channels=list(mics.invalid_channels))


def with_axes(mics: ac.MicGeom, channels: Array, calibration: Calibration) -> ac.MicGeom:
    """Return the geometry, or a copy, whose channels of these unmasked numbers have a calibration's refined axes.

    A vector sensor turns as a whole, with the axes that it does not record. One without a given axis stays.
    """
    axes = calibration.refined_axes
    if not (isinstance(mics, VectorSensorGeom) and axes.any()):
        return mics
    changes: dict[str, Any] = {}
    if has_turned(calibration):
        owners, own = mics.sensor_numbers()[channels], mics.axes_total()[:, channels]
        is_velocity, orientation = axes.any(axis=0), np.array(mics.layout()['orientation'])
        for sensor in np.unique(owners[is_velocity]):
            given = is_velocity & (owners == sensor)
            orientation[sensor] = rotation_between(own[:, given], axes[:, given]).as_matrix() @ orientation[sensor]
        changes['orientation'] = orientation
    if mics.velocity_unit == 'm/s' and has_other_speed(calibration):
        # The gains were fitted with the stated impedance ρc, which another speed of sound must not change.
        length = np.linalg.norm(axes, axis=0).max() / np.linalg.norm(mics.axes_total(), axis=0).max()
        changes['density'] = float(1 / (length * calibration.speed_of_sound))
    return _copy(mics).trait_set(file=None, **changes) if changes else mics


def _as_users_class(mics: ac.MicGeom, places: Array) -> ac.MicGeom | None:
    """Keep a user's subclass, which their steering vector may rely on, if it takes the positions and tells so."""
    if not is_foreign(mics):
        return None
    try:
        moved = _copy(mics).trait_setq(file=None).trait_set(pos_total=places)
    except TraitError:
        return None
    return moved if np.array_equal(moved.pos_total, places) and moved.digest != mics.digest else None


def _with_speed(env: ac.Environment, speed: float) -> ac.Environment:
    changed = _copy(env).trait_set(c=speed)
    if isinstance(env, ac.GeneralFlowEnvironment) and speed != env.c:
        # Acoular keeps traced rays by microphone position alone.
        changed.idict = {}
    return changed


def _copy(block: Block) -> Block:
    """Return a copy with arrays and containers of its own. `copy.copy` would load a geometry's file again."""
    state: dict[str, Any] = block.__getstate__() | block.trait_get(type='trait')
    for name, value in state.items():
        if isinstance(value, dict | list | set | np.ndarray):
            state[name] = copy.copy(value)
    clone: Any = type(block).__new__(type(block))
    clone.__setstate__(state, trait_change_notify=False)
    return clone
