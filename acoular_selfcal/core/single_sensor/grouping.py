"""Give the stated sources to the looks that hear them, and join looks from one direction."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..arrays import Array, diagonals, ratio
from ..problem import Problem
from .bands import Bands
from .dominant import Bearings
from .looks import Look
from .sensor import Sensor

#: A look holds one source if all other sound but noise and a diffuse field is at most this share of it.
MIXED = 0.12
#: In radians. Looks this close share the flaws of the patterns, and so must not count as independent.
_SAME = np.radians(12)
#: In radians: a look further than this from a stated source is not that source, if another one may be.
_ANOTHER = np.radians(30)


def with_stated(problem: Problem, sensor: Sensor, looks: list[Look], heard: Bearings) -> list[Look]:
    """Return the looks with their stated places, by the pairing with the least squared angles for any polarity."""
    pairings = []
    for flips in product([1, -1], repeat=int(sensor.is_velocity.sum())):
        signs = np.ones(sensor.count)
        signs[sensor.is_velocity] = flips
        towards, cost, stated = sensor.directions(heard.vectors * signs), _SAME**2 * (signs < 0).sum(), {}
        for number, take in enumerate(problem.takes):
            own, points = [n for n, look in enumerate(looks) if look.takes == (number,)], take.known_sources
            is_short = len(own) < points.shape[1]
            # Sources that could not be parted may well look like one between them.
            own = [n for n in own if not is_short or (len(own) > 1 and heard.mixture[n] < MIXED)]
            angles = sensor.angles(towards[own, None], sensor.seen(points)[0])
            for row, column in zip(*linear_sum_assignment(angles**2), strict=True):
                cost += min(angles[row, column], _ANOTHER) ** 2
                if not is_short or angles[row, column] < _ANOTHER:
                    stated[own[row]] = points[:, column]
        pairings.append((cost, stated))
    best = min(pairings, key=lambda pairing: pairing[0])[1]
    return [replace(look, stated=best.get(number)) for number, look in enumerate(looks)]


def groups_of(sensor: Sensor, looks: list[Look], heard: Bearings) -> list[list[int]]:
    """Return the numbers of the looks that are alike in what they hear and in what is stated of them."""
    directions, stated = sensor.directions(heard.vectors), stated_directions(sensor, looks)[0]
    is_free = np.isnan(stated[:, 0])
    stated = np.where(is_free[:, None], directions, stated)
    alike = np.minimum(*(one @ one.T for one in (directions, stated))) > np.cos(_SAME)
    # Without a pressure channel, or with a swapped one, equal directions need not be equal vectors.
    alike &= np.abs(heard.vectors @ heard.vectors.T) > np.cos(_SAME)
    for kind in (is_free, heard.mixture > MIXED):
        alike &= kind[:, None] == kind
    groups, left = [], np.ones(len(looks), bool)
    while left.any():
        first = int(np.argmax(left))
        members = np.union1d(np.flatnonzero(alike[first] & left), [first])
        groups.append(members.tolist())
        left[members] = False
    return groups


def joined(looks: list[Look], bands: Bands) -> Look:
    """Return one look for several, which count by their averages in each band."""
    if len(looks) == 1:
        return looks[0]
    csm = np.zeros_like(looks[0].csm)
    for look in looks:
        csm += look.csm * ratio(look.averages, bands.sums(diagonals(look.csm).sum(axis=1))[bands.labels])[:, None, None]
    return Look(
        csm,
        np.sum([look.averages for look in looks], axis=0),
        max(look.overlap for look in looks),
        max(look.resolution for look in looks),
        tuple(number for look in looks for number in look.takes),
        any(look.is_direct for look in looks),
        None if looks[0].stated is None else np.mean([np.asarray(look.stated) for look in looks], axis=0),
        max(look.rivalry for look in looks),
    )


def stated_directions(sensor: Sensor, looks: list[Look]) -> tuple[Array, Array]:
    """Return the stated directions (N, 3) and one over the stated distances (N), each NaN where there is none."""
    points = np.array([np.full(3, np.nan) if look.stated is None else look.stated for look in looks]).T
    directions, nearness = sensor.seen(points)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), nearness + 0 * points[0]
