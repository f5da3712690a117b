"""Readers for users' recordings, geometries and level files, and exports of a calibration."""

from .exports import export_calib_xml, export_csv
from .geometry import read_geometry
from .geometry_exports import export_geometry_csv, export_geometry_xml
from .levels import read_levels
from .recordings import read_recording
from .third_octave_export import export_third_octave_csv

__all__ = [
    'export_calib_xml',
    'export_csv',
    'export_geometry_csv',
    'export_geometry_xml',
    'export_third_octave_csv',
    'read_geometry',
    'read_levels',
    'read_recording',
]
