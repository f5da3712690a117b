"""Let a hard sphere and an open array compete, where the microphones lie on a sphere and so could be either.

The gains of one source absorb the difference, so a good fit proves nothing. But sensors are simple: each has about one
level, one phase and one delay, and those are small. The body that needs less of the sensors, and leaves less, wins.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array, diagonals, power, ratio
from ..findings import Finding
from ..fit import priors
from ..fit.anchors import anchor_bins, empty_fit
from ..fit.misfit import misfit_of
from ..fit.scene import COMPACT
from ..fit.search import Search
from ..fit.state import STIFF, Fit, on_lines
from ..model.directions import even_directions
from ..model.manifold import Manifold, plane_waves, spherical_waves
from ..model.sphere import Sphere, sphere_through
from ..problem import Problem
from ..work import Work
from .doubts import is_tonal, poor_fit
from .evidence import usual_delay

#: The other body is worth two fits if its best beam catches at least this share of what the stated body's does.
_WORTH_A_FIT = 0.97
#: That beam is sought in so many directions, 9° apart, and up to the ka at which it is still twice as wide.
_DIRECTIONS, _HIGHEST_KA = 500, 10.0
#: Less misfit than this is no better, since sensors are not exactly lines.
_LEAST_MISFIT = 0.004
#: The flaws of a fit fill only this many independent patterns, however large the array is.
_PATTERNS = 12
#: In log-probability: the price of a source, and the margin by which the other body must win.
_SOURCE, _MARGIN = 2.0, 3.0


class _Trial(NamedTuple):
    #: The negative log-probability, and the share of the cross-spectra that simple sensors leave unexplained.
    cost: float
    misfit: float
    is_poor: bool


def wrong_body(problem: Problem) -> Finding | None:
    """Return a doubt if a hard sphere explains the recording of an open array clearly better, or the reverse."""
    manifold, sphere = problem.manifold, _possible_sphere(problem.manifold)
    # In a room, a tone suits one wrong set-up or another by chance.
    if sphere is None or is_tonal(problem) or not _is_worth_a_fit(problem, sphere):
        return None
    other = _tried(problem, _in_the_open(manifold) if manifold.sphere else _on(sphere, manifold))
    if other is None or other.is_poor or (stated := _tried(problem, manifold)) is None:
        return None
    # A wrong scale gives the delays of the wrong body too. Only the right one also leaves no more unexplained.
    if other.cost > stated.cost - _MARGIN or other.misfit > stated.misfit + _LEAST_MISFIT / 4:
        return None
    body = f'a hard sphere of radius {1e3 * sphere.radius:.0f} mm'
    if manifold.sphere:
        return Finding(
            'no_scattering_body',
            f'The recording suits an open array better than {body}, whose shading and detours would end up in the '
            'gains. Leave out --sphere, or use PlaneWaveSteeringVector or acoular.SteeringVector.',
        )
    return Finding(
        'scattering_body',
        f'The recording suits microphones on {body} better than an open array, and its shading and detours would end '
        'up in the gains. Add --sphere, or use RigidSphereSteeringVector. A housing of another shape needs a steering '
        'vector of its own.',
    )


def _possible_sphere(manifold: Manifold) -> Sphere | None:
    if manifold.sphere is None and not manifold.sensors.has_velocity:
        with suppress(ValueError):
            return sphere_through(manifold.sensors.positions)
    return manifold.sphere


def _on(sphere: Sphere, manifold: Manifold) -> Manifold:
    array = manifold.sensors.positions, manifold.speed_of_sound
    response = partial(sphere.plane_waves, *array) if manifold.far_field else partial(sphere.monopoles, *array, 1.0)
    return replace(manifold, response=response, sphere=sphere)


def _in_the_open(manifold: Manifold) -> Manifold:
    sensors, speed = manifold.sensors, manifold.speed_of_sound

    def monopoles(frequencies: Array, points: Array) -> Array:
        distances = np.linalg.norm(points[:, :, None] - sensors.positions[:, None], axis=0)
        return spherical_waves(sensors, speed, frequencies, points, distances, distances.mean(axis=1))

    response = partial(plane_waves, sensors, speed) if manifold.far_field else monopoles
    return replace(manifold, response=response, sphere=None)


def _is_worth_a_fit(problem: Problem, sphere: Sphere) -> bool:
    """Every ring lies on a sphere, so two beams decide first whether there is a question at all."""
    sensors, speed, directions = problem.manifold.sensors, problem.manifold.speed_of_sound, even_directions(_DIRECTIONS)
    bins = anchor_bins(problem)
    resolved = np.searchsorted(problem.frequencies[bins], _HIGHEST_KA * speed / (2 * np.pi * sphere.radius))
    bins = bins[: max(resolved, 1)]
    frequencies = problem.frequencies[bins]
    hard = _focus(problem, bins, sphere.plane_waves(sensors.positions, speed, frequencies, directions))
    bare = _focus(problem, bins, plane_waves(sensors, speed, frequencies, directions))
    return bare > _WORTH_A_FIT * hard if problem.manifold.sphere else hard > _WORTH_A_FIT * bare


def _focus(problem: Problem, bins: Array, waves: Array) -> float:
    """Return the output of the best of the (F, D, Q) beams, summed over bins and takes, whatever the sensors' levels."""
    waves = waves * np.sqrt(_levelling(power(waves)))
    total = 0.0
    for take in problem.takes:
        csm = take.csm[bins]
        beams = waves * np.sqrt(_levelling(diagonals(csm)))[:, None]
        outputs = np.vecdot(beams, beams @ csm.swapaxes(1, 2)).real
        total += (outputs if take.usable is None else outputs[take.usable[bins]]).sum(axis=0).max()
    return total


def _levelling(powers: Array) -> Array:
    """Return the factors that make (F, ..., Q) powers alike for all channels on average, and 1 in each bin's sum."""
    shares = ratio(powers, powers.sum(axis=-1, keepdims=True))
    factors = ratio(1.0, shares.mean(axis=0))
    return ratio(factors, (factors * powers).sum(axis=-1, keepdims=True))


def _tried(problem: Problem, manifold: Manifold) -> _Trial | None:
    """Search for the sources with this manifold, on a budget of its own. None if there are none."""
    first = empty_fit(replace(problem, manifold=manifold, work=Work()))
    fit = Search(first).run(first)
    if not any(scene.count for scene in fit.scenes):
        return None
    if fit.is_broadband:
        fit = fit.changed(logs=on_lines(fit.lines, fit.ramp), scatter=STIFF, unsettled=2)
    misfit = misfit_of(fit)
    return _Trial(_cost(fit, misfit.typical), misfit.typical, poor_fit(fit, misfit) is not None)


def _cost(fit: Fit, misfit: float) -> float:
    """Return the negative log-probability of misfit, levels, phases and delays whose sizes nobody knows beforehand.

    Under Jeffreys' prior, n normal values cost n times the logarithm of their RMS. A misfit is the power of two kinds.
    """
    problem, middle = fit.bands[0].problem, fit.logs.mean(axis=0)
    phases = np.angle(np.exp(1j * middle.imag) / np.exp(1j * middle.imag).sum())
    delays = fit.lines[2] / (2 * np.pi * problem.frequencies[-1])
    spreads = np.hypot(
        [middle.real.std(), phases.std(), delays.std()], [priors.LEVEL.usual, priors.PHASE.usual, usual_delay(problem)]
    )
    patterns, sources = min(len(middle) - 1, _PATTERNS), sum(min(scene.count, COMPACT) for scene in fit.scenes)
    return float(patterns * (np.log(misfit + _LEAST_MISFIT) + np.log(spreads).sum()) + _SOURCE * sources)
