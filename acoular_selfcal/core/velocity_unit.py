"""Recognise velocity in m/s that is stated as Pa, or the reverse. The two differ by the impedance of air."""

import numpy as np

from .arrays import DB_PER_NEPER, Array
from .findings import Finding

#: ρc of air in Pa s/m, and the factor within which a ratio of velocity to pressure counts as that: 15 dB.
_IMPEDANCE, _NEAR = 413.0, 5.6


def unit_of(balance: float) -> float:
    """Return the factor by which the unit is off, given the log level of the velocity over the pressure's."""
    return next((unit for unit in (_IMPEDANCE, 1 / _IMPEDANCE) if abs(balance - np.log(unit)) < np.log(_NEAR)), 1.0)


def wrong_unit(levels: Array, is_velocity: Array) -> Finding | None:
    """Return the note if the velocity channels' log gains (F, Q) hold that factor."""
    if not levels.size or is_velocity.all() or not is_velocity.any():
        return None
    balance = float(np.median(levels[:, is_velocity]) - np.median(levels[:, ~is_velocity]))
    if unit_of(balance) == 1:
        return None
    word, unit = ('stronger', 'Pa') if balance > 0 else ('weaker', 'm/s')
    return Finding(
        'velocity_unit',
        f'The velocity is {DB_PER_NEPER * abs(balance):.0f} dB {word} than the pressure allows, which is about the '
        f"impedance of air. The gains repair that. The recording has it in {unit}: state velocity_unit='{unit}'.",
    )
