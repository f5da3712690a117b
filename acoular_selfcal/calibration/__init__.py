"""The result of a calibration: its table, its file, its summary, and the comparison of two."""

from .table import Calibration

__all__ = ['Calibration']
