"""Calibrate one vector sensor: in a plane wave, pressure and velocity are in phase and equally strong."""

from .estimator import fit_single_sensor
from .sensor import is_single_sensor

__all__ = ['fit_single_sensor', 'is_single_sensor']
