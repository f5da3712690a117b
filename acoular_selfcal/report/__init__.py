"""Plots of a calibration, and the HTML page that gathers them. Matplotlib is imported on first use."""

from .geometry import plot_geometry
from .maps import plot_maps
from .page import write_report
from .plots import plot_array, plot_misfit, plot_response

__all__ = ['plot_array', 'plot_geometry', 'plot_maps', 'plot_misfit', 'plot_response', 'write_report']
