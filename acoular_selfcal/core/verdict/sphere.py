"""Rivals where the microphones lie on a sphere: a hard one against an open array, and a hard one of another size.

The gains of one source absorb any of these, so a good fit proves nothing. But sensors are simple: each has about one
level, one phase and one delay, and those are small. The set-up that needs less of the sensors, and leaves less, wins.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..findings import Finding
from ..fit.misfit import misfit_of
from ..fit.search import Search
from ..fit.search_bins import anchor_bins, empty_fit
from ..fit.state import STIFF, Fit, on_lines
from ..model import priors
from ..model.manifold import Manifold, monopoles, plane_waves
from ..model.sphere import Sphere, sphere_through
from ..problem import Problem
from ..screening.tones import is_tonal
from ..work import Work
from . import rivals
from .beams import Beams
from .evidence import usual_delay
from .refits import LEAST_MISFIT, MARGIN, has_ordinary_delays, price
from .rivals import Rival
from .ruling import named
from .scene_doubts import poor_fit

#: The other body is worth a fit if its best beam catches at least this share of what the stated body's does.
_WORTH_A_FIT = 0.97
#: Further takes only add to the time of a search with the wrong body.
_MOST_TAKES = 3
#: Above this ka, a beam is narrower than twice the spacing of the directions that are tried.
_HIGHEST_KA = 10.0
#: The logarithms of the scales to try: from a sixth to six, then twice around the best, down to steps of 1 %.
_SCALE_STEPS = np.arange(-9, 10) * 0.2, np.arange(-2, 3) * 0.05, np.arange(-2, 3) * 0.01
#: The odds of the other body. It is a common mistake, but a sound ring must not fall to it by chance.
_OTHER_BODY = 0.2
#: A rival that leaves more misfit than the stated body, by more than this, explains no more.
_SAME_MISFIT = LEAST_MISFIT / 4


class _Trial(NamedTuple):
    #: The negative log-probability, and the share of the cross-spectra that simple sensors leave unexplained.
    cost: float
    misfit: float
    is_poor: bool
    has_ordinary_delays: bool

    def explains_more(self, stated: '_Trial', rival: Rival) -> bool:
        """Other faults also suit one rival or another a little, but leave their delays or their misfit.

        Beside late converters, a body still shows in what it explains. A scale then only imitates them.
        """
        if self.is_poor or self.misfit > stated.misfit + _SAME_MISFIT:
            return False
        return self.has_ordinary_delays or (rival.scale == 1 and self.misfit + LEAST_MISFIT < stated.misfit / 2)


def wrong_body(problem: Problem) -> Finding | None:
    """Return a doubt if another body than the stated one, or none, explains the recording clearly better."""
    sphere = _possible_sphere(problem.manifold)
    # In a room, a tone suits one wrong set-up or another by chance.
    if sphere is None or is_tonal(problem):
        return None
    problem = replace(problem, takes=problem.takes[:_MOST_TAKES])
    trials = {rival: trial for rival, other in _shortlist(problem, sphere) if (trial := _tried(problem, other))}
    if not trials or (stated := _tried(problem, problem.manifold)) is None:
        return None
    costs = {one: trial.cost - np.log(one.odds) for one, trial in trials.items() if trial.explains_more(stated, one)}
    best = min(costs, key=costs.__getitem__, default=None)
    if best is None or costs[best] > stated.cost - MARGIN:
        return None
    # In the open, the arrival times judge a scale, against more rivals than there are here.
    return None if best.scale != 1 and problem.manifold.sphere is None else named(problem, best).doubt


def _shortlist(problem: Problem, sphere: Sphere) -> Iterator[tuple[Rival, Manifold]]:
    """Yield the rivals that the beams favour. Every ring lies on a sphere, and most raise no question at all."""
    manifold, bins = problem.manifold, anchor_bins(problem)
    sensors, speed = manifold.sensors, manifold.speed_of_sound
    resolved = np.searchsorted(problem.frequencies[bins], _HIGHEST_KA * speed / (2 * np.pi * sphere.radius))
    beams = Beams(problem, bins[: max(resolved, 1)])

    def focus(body: Sphere | None, scale: float = 1.0) -> float:
        waves = partial(body.plane_waves, sensors.positions) if body else partial(plane_waves, sensors)
        return beams.focus(partial(waves, speed / scale))

    other = None if manifold.sphere else sphere
    if focus(other) > _WORTH_A_FIT * focus(manifold.sphere):
        yield _other_body(manifold, sphere), _with_body(manifold, other, speed)
    elif manifold.sphere is None:
        return
    # A small sphere delays sound as an open array of 1.5 times its size does, so a scale must have its say too.
    scale = 1.0
    for steps in _SCALE_STEPS:
        scale = max(scale * np.exp(steps), key=partial(focus, manifold.sphere))
    if abs(np.log(scale)) > rivals.LEAST_SCALE:
        yield rivals.scaled(problem, scale, len(problem.takes)), _with_body(manifold, manifold.sphere, speed / scale)


def _other_body(manifold: Manifold, sphere: Sphere) -> Rival:
    body = f'a hard sphere of radius {1e3 * sphere.radius:.0f} mm'
    if manifold.sphere:
        remedy = 'Leave out --sphere, or use PlaneWaveSteeringVector or acoular.SteeringVector.'
        return Rival('no_scattering_body', f'the array is open, and does not sit on {body}', remedy, _OTHER_BODY)
    claim = f'the microphones sit on {body}, whose shading and detours would end up in the gains'
    remedy = 'Add --sphere, or use RigidSphereSteeringVector. Another shape needs a steering vector of its own.'
    return Rival('scattering_body', claim, remedy, _OTHER_BODY)


def _possible_sphere(manifold: Manifold) -> Sphere | None:
    if manifold.sphere is None and not manifold.sensors.has_velocity:
        with suppress(ValueError):
            return sphere_through(manifold.sensors.positions)
    return manifold.sphere


def _with_body(manifold: Manifold, sphere: Sphere | None, speed: float) -> Manifold:
    """Return the manifold of the same microphones and grid in still air, on a sphere or in the open."""
    sensors = manifold.sensors

    def response(frequencies: Array, points: Array) -> Array:
        if sphere and manifold.far_field:
            return sphere.plane_waves(sensors.positions, speed, frequencies, points)
        if sphere:
            return sphere.monopoles(sensors.positions, speed, 1.0, frequencies, points)
        return (plane_waves if manifold.far_field else monopoles)(sensors, speed, frequencies, points)

    return replace(manifold, speed_of_sound=speed, response=response, sphere=sphere)


def _tried(problem: Problem, manifold: Manifold) -> _Trial | None:
    """Search for the sources with this manifold, on a budget of its own. None if there are none."""
    first = empty_fit(replace(problem, manifold=manifold, work=Work()))
    fit = Search(first).run(first)
    if not any(scene.count for scene in fit.scenes):
        return None
    if fit.is_broadband:
        fit = fit.changed(logs=on_lines(fit.lines, fit.ramp), scatter=STIFF, unsettled=2)
    misfit = misfit_of(fit)
    return _Trial(
        _cost(fit, misfit.typical), misfit.typical, poor_fit(fit, misfit) is not None, has_ordinary_delays(fit)
    )


def _cost(fit: Fit, misfit: float) -> float:
    """Return the price of the misfit and of the sensors' levels, phases and delays."""
    problem, middle = fit.bands[0].problem, fit.logs.mean(axis=0)
    phases = np.angle(np.exp(1j * middle.imag) / np.exp(1j * middle.imag).sum())
    usual = priors.LEVEL.usual, priors.PHASE.usual, usual_delay(problem)
    spreads = np.hypot([middle.real.std(), phases.std(), fit.delays.std()], usual)
    return price(fit, len(middle), misfit + LEAST_MISFIT, *spreads)
