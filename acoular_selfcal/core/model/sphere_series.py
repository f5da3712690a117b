"""The pressure on a hard sphere of radius a, as a series in Legendre polynomials.

A monopole at the distance r from the centre gives, at the angle θ from it and relative to the free field at the centre,

    H = Σ c_n P_n(cos θ),    c_n = -(2n + 1) h_n(kr) / (h_0(kr) h_n'(ka)) j / (ka)²

with the spherical Hankel functions ``h_n = j_n - j y_n``, which run outwards for Acoular's ``exp(+jωt)``. The functions
themselves overflow at the high orders that a near source needs, and at 0 Hz. Their ratios ``q_n(x) = x h_n / h_{n-1}``
do not, and follow from the functions' recurrence, which is stable upwards:

    q_1 = 1 + jx,    q_{n+1} = 2n + 1 - x² / q_n,    x h_n' / h_n = n - q_{n+1}

With the nearness s = a / r and ``u_n = s q_n(kr)``, which stays finite for the plane wave at s = 0, that gives

    c_n = exp(jka) (2n + 1) / (q_{n+1}(ka) - n) Π_{m ≤ n} u_m / q_m(ka)
"""

import numpy as np
from numba.extending import register_jitable

from ..._support.compiled import compiled
from ..arrays import Array

#: The series converges as the powers of the nearness, and not at all on the surface. This one takes 330 terms.
MOST_NEARNESS = 1 / 1.1
#: What the omitted terms may add up to. The bound differentiates in steps of 1e-4, and must not see the cut move.
_TAIL = 1e-12
#: Stands in for ka = 0, where a plane wave's u_n is 0 / 0. It changes no digit of the result.
_LEAST_KA = 1e-30


def surface_pressure(ka: Array, nearness: Array, cosines: Array) -> Array:
    """Return H (F, N, Q) for the (F) values of ka, the sources' nearness (N) and the cosines (N, Q) of θ.

    A nearness below 0 continues the series smoothly to converging waves, so that a fit can pass through the plane wave.
    """
    ka, nearness = np.array(ka, dtype=float), np.clip(nearness, -MOST_NEARNESS, MOST_NEARNESS)
    cosines, terms = np.array(cosines, dtype=float, order='C'), _most_terms(ka)
    parts = np.zeros((len(ka), len(cosines), 2, cosines.shape[1]))
    _sum_series(ka, nearness, cosines, np.empty(terms, complex), np.ones((terms, cosines.shape[1])), parts)
    pressure = parts[:, :, 0] + 1j * parts[:, :, 1]
    pressure *= np.exp(1j * ka)[:, None, None]
    return pressure


def diffuse_cross_spectra(ka: Array, cosines: Array) -> Array:
    """Return the cross-spectra (F, ...) between points whose angles have these cosines, in a unit isotropic field.

    The mean of ``H conj(H')`` over all plane waves is ``Σ |c_n|² / (2n + 1) P_n``, by the addition theorem. At one
    point it rises from 1 at 0 Hz towards 2.
    """
    weights = np.zeros((len(ka), _most_terms(ka)), complex)
    count = max((_weights(float(value), 0.0, row) for value, row in zip(ka, weights, strict=True)), default=1)
    powers = np.abs(weights[:, :count]) ** 2 / (2 * np.arange(count) + 1)
    return np.tensordot(powers, np.polynomial.legendre.legvander(cosines, count - 1), (1, -1))


def _most_terms(ka: Array) -> int:
    """Beyond n = 2 ka, each term is at most `MOST_NEARNESS` times the last, and none is larger than 2."""
    return int(2 * np.abs(ka).max(initial=0) + np.log(_TAIL * (1 - MOST_NEARNESS) / 2) / np.log(MOST_NEARNESS)) + 2


@register_jitable(error_model='numpy')
def _weights(ka: float, nearness: float, weights: Array) -> int:
    """Fill in c_n without its factor exp(jka), and return how many terms are needed.

    Beyond n = ka the terms shrink by a ratio that first falls, and from n = kr on rises towards the nearness. So with g
    the larger of the two, and as ``|P_n| ≤ 1``, all terms after c_n add up to less than ``|c_n| g / (1 - g)``.
    """
    ka = ka if ka else _LEAST_KA
    q, u, product = 1 + 1j * ka, nearness + 1j * ka, 1 + 0j
    for n in range(len(weights)):
        weights[n] = weight = (2 * n + 1) * product / (q - n)
        step = u / q
        if n > abs(ka):
            shrink = max(abs(step), abs(nearness))
            if abs(weight) * shrink < _TAIL * (1 - shrink):
                return n + 1
        product *= step
        q, u = 2 * n + 3 - ka * ka / q, (2 * n + 3) * nearness - ka * ka / u
    return len(weights)


@compiled
def _sum_series(ka: Array, nearness: Array, cosines: Array, weights: Array, legendre: Array, parts: Array) -> None:
    """Add the real and imaginary parts (F, N, 2, Q). All frequencies share a source's polynomials, Bonnet's P_n."""
    size = cosines.shape[1]
    for source in range(len(cosines)):
        known = 1
        for row in range(len(ka)):
            count = _weights(ka[row], nearness[source], weights)
            for n in range(known, count):
                rise, fall, before = (2 * n - 1) / n, (n - 1) / n, max(n - 2, 0)
                for q in range(size):
                    legendre[n, q] = rise * cosines[source, q] * legendre[n - 1, q] - fall * legendre[before, q]
            known = max(known, count)
            for n in range(count):
                real, imaginary = weights[n].real, weights[n].imag
                for q in range(size):
                    parts[row, source, 0, q] += real * legendre[n, q]
                    parts[row, source, 1, q] += imaginary * legendre[n, q]
