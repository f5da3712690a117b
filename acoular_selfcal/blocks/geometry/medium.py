"""The speed of sound and the flow that a recording's file states, against those of the steering vector."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import acoular as ac

import numpy as np

from ...core.arrays import Array
from ..messages import warn_user
from .propagation import mach_vector

#: Over a path of 1 m this turns the phase by 2° at 10 kHz, and alike for all microphones of an array.
NEGLIGIBLE_MACH = 2e-4
#: Takes whose Mach numbers, or whose speeds of sound relative to each other, differ by less share one medium.
#: It is what 1 K of temperature changes.
_SAME_MEDIUM = 2e-3
_GIVE_FLOW = (
    'Give the uniform flow that comes closest with --mach, or --mach 0 for none. '
    'In Python, give the steering vector a flow environment.'
)


@dataclass(frozen=True)
class StatedMedium:
    """What a file says. None where it says nothing, or nothing usable."""

    #: In m/s.
    speed_of_sound: float | None = None
    #: The velocity (x, y, z) of a uniform flow over the speed of sound.
    mach: tuple[float, ...] | None = None
    #: What the file states instead, if that cannot be used, as the rest of a sentence about the file.
    speed_doubt: str = ''
    flow_doubt: str = ''
    #: Likewise, a flow that is only mentioned in free notes.
    flow_note: str = ''

    def environment(self, name: object) -> ac.Environment:
        """Return an environment with what is stated."""
        return stated_environment({str(name): self}, ac.Environment(), keep_speed=False)


def uniform_flow(speed_of_sound: float, mach: Sequence[float]) -> ac.Environment:
    """Return the environment for a Mach vector. Zero is still air on purpose, which overrules a file's flow."""
    size = float(np.linalg.norm(mach))
    if not size < 1:
        raise ValueError(f'The flow must be subsonic, but has Mach {size:g}. Give its speed over that of sound.')
    return ac.UniformFlowEnvironment(c=speed_of_sound, ma=size, fdv=np.array(mach) / size if size else np.eye(3)[0])


def _says_nothing_of_flow(env: ac.Environment) -> bool:
    return type(env) is ac.Environment


def stated_environment(media: Mapping[str, StatedMedium], given: ac.Environment, keep_speed: bool) -> ac.Environment:
    """Return the given environment, or a new one with what the named recordings state and it leaves open."""
    speed = given.c
    if not keep_speed:
        for name, medium in media.items():
            if medium.speed_doubt:
                raise ValueError(f'{name} {medium.speed_doubt}. Give it with --speed-of-sound, or as env.c in Python.')
        if speeds := [medium.speed_of_sound for medium in media.values() if medium.speed_of_sound]:
            if np.ptp(speeds) > _SAME_MEDIUM * min(speeds):
                raise ValueError(
                    f'The recordings state speeds of sound from {min(speeds):g} to {max(speeds):g} m/s, and a joint '
                    'calibration has one. Calibrate them one by one with batch, or give --speed-of-sound.'
                )
            speed = float(np.mean(speeds))
    if not _says_nothing_of_flow(given):
        return given if speed == given.c else given.clone_traits().trait_set(c=speed)
    for name, medium in media.items():
        if medium.flow_doubt:
            raise ValueError(f'{name} {medium.flow_doubt}. {_GIVE_FLOW}')
    machs = np.array([medium.mach or (0, 0, 0) for medium in media.values()], dtype=float)
    if np.linalg.norm(np.ptp(machs, axis=0)) > _SAME_MEDIUM:
        listed = ', '.join(f'{name}: {flow_in_words(mach)}' for name, mach in zip(media, machs, strict=True))
        raise ValueError(
            f'The recordings state different flows ({listed}), and a joint calibration has one. '
            'Calibrate them one by one with batch, or give --mach.'
        )
    if machs.any():
        return uniform_flow(speed, machs.mean(axis=0))
    return given if speed == given.c else ac.Environment(c=speed)


def check_medium(medium: StatedMedium, env: ac.Environment, name: str) -> None:
    """Refuse still air for a recording that states a flow, and warn of any other difference."""
    if _says_nothing_of_flow(env) and (medium.mach or medium.flow_doubt):
        stated = medium.flow_doubt or f'states {flow_in_words(medium.mach or ())}'
        remedy = 'a flow environment' if medium.flow_doubt else 'env=recording.stated_env'
        raise ValueError(
            f'{name} {stated}, but the steering vector is for still air, and the flow would pass for errors of phase. '
            f'Give it {remedy}, or acoular.UniformFlowEnvironment(ma=0) to overrule the file.'
        )
    if _says_nothing_of_flow(env) and medium.flow_note:
        warn_user(f'{name} {medium.flow_note}, but is calibrated as in still air. {_GIVE_FLOW}')
    if medium.speed_of_sound and abs(medium.speed_of_sound / env.c - 1) > _SAME_MEDIUM:
        warn_user(f'{name} states a speed of sound of {medium.speed_of_sound:g} m/s. Using the given {env.c:g} m/s.')
    used = mach_vector(env)
    if medium.mach and used is not None and np.linalg.norm(used - medium.mach) > _SAME_MEDIUM:
        warn_user(f'{name} states {flow_in_words(medium.mach)}. Using the given {flow_in_words(used)}.')


def flow_in_words(mach: Sequence[float] | Array) -> str:
    """Return 'Mach 0.1 along +x', or 'still air'."""
    axes = np.flatnonzero(mach)
    if not axes.size:
        return 'still air'
    size = np.linalg.norm(mach)
    if axes.size == 1:
        return f'Mach {size:.3g} along {"+" if mach[axes[0]] > 0 else "-"}{"xyz"[axes[0]]}'
    return f'Mach {size:.3g} along ({", ".join(f"{part / size:z.2f}" for part in mach)})'
