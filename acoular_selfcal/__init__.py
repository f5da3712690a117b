"""Self-calibration of microphone and vector-sensor arrays for Acoular."""

import importlib
from typing import TYPE_CHECKING, Any

# First, so that NumPy finds the threading that Acoular sets up.
import acoular  # noqa: F401

from .blocks.estimators import CovarianceFit
from .blocks.geometry.grids import AngularSector, DirectionGrid
from .blocks.geometry.identifiability import check_identifiability, cramer_rao_bound
from .blocks.geometry.sensors import VectorSensorGeom
from .blocks.geometry.sphere import RigidSphereSteeringVector
from .blocks.geometry.steering import AVSSteeringVector, PlaneWaveSteeringVector
from .blocks.samples import CalibratedSamples
from .blocks.sources import GainErrors, VectorSensorSource
from .blocks.spectra import CalibratedSpectra, SelfCalibratedSpectra
from .calibration import Calibration
from .calibration.comparison import compare_calibrations
from .core.errors import SelfCalWarning
from .core.findings import Finding
from .version import __version__

if TYPE_CHECKING:
    from .blocks.beamformers.avs import BeamformerAVS, BeamformerAVSCapon, BeamformerAVSMusic, BeamformerCoarrayMusic
    from .blocks.beamformers.l1_svd import BeamformerL1SVD
    from .blocks.paper_estimators import CoarraySDP, ElementSpace, PaulrajKailath, SparseTLS, WeissFriedlander
    from .campaign import calibrate_campaign
    from .io import (
        export_calib_xml,
        export_csv,
        export_geometry_csv,
        export_geometry_xml,
        export_third_octave_csv,
        read_geometry,
        read_recording,
    )
    from .report import plot_array, plot_geometry, plot_maps, plot_misfit, plot_response, write_report

__all__ = [
    'AVSSteeringVector',
    'AngularSector',
    'BeamformerAVS',
    'BeamformerAVSCapon',
    'BeamformerAVSMusic',
    'BeamformerCoarrayMusic',
    'BeamformerL1SVD',
    'CalibratedSamples',
    'CalibratedSpectra',
    'Calibration',
    'CoarraySDP',
    'CovarianceFit',
    'DirectionGrid',
    'ElementSpace',
    'Finding',
    'GainErrors',
    'PaulrajKailath',
    'PlaneWaveSteeringVector',
    'RigidSphereSteeringVector',
    'SelfCalWarning',
    'SelfCalibratedSpectra',
    'SparseTLS',
    'VectorSensorGeom',
    'VectorSensorSource',
    'WeissFriedlander',
    '__version__',
    'calibrate_campaign',
    'check_identifiability',
    'compare_calibrations',
    'cramer_rao_bound',
    'export_calib_xml',
    'export_csv',
    'export_geometry_csv',
    'export_geometry_xml',
    'export_third_octave_csv',
    'plot_array',
    'plot_geometry',
    'plot_maps',
    'plot_misfit',
    'plot_response',
    'read_geometry',
    'read_recording',
    'write_report',
]

#: A script that only calibrates needs none of these, and they would take nearly half of the import's time.
_ON_FIRST_USE = (
    'io',
    'blocks.beamformers.avs',
    'blocks.beamformers.l1_svd',
    'blocks.paper_estimators',
    'report',
    'campaign',
)


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return importlib.import_module(f'.{name}', __name__)
    for path in _ON_FIRST_USE if name in __all__ else ():
        if hasattr(module := importlib.import_module(f'.{path}', __name__), name):
            return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f'module {__name__!r} has no attribute {name!r}')


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
