"""Which of Acoular's own beamformers are right with plane waves, vector sensors and spheres."""

from types import FrameType
from typing import Any

import acoular as ac

import numpy as np

from ..._support.private_api import has_acoulars_algorithm
from ...core.model.manifold import Sensors
from ..messages import warn_user

# These work from `transfer` alone, and assume nothing about it.
_INVERSE_METHODS = ac.BeamformerCMF | ac.BeamformerGIB | ac.BeamformerSODIX


def calling_beamformer(frame: FrameType, *methods: str) -> Any:
    """Return the beamformer whose method runs in the frame, if it is one of these methods of Acoular's."""
    if frame.f_code.co_name in methods and frame.f_globals.get('__name__', '').startswith('acoular.'):
        caller = frame.f_locals.get('self')
        if isinstance(caller, ac.BeamformerBase | ac.BeamformerTime):
            return caller
    return None


def vet(beamformer: Any, sensors: Sensors, far_field: bool, has_body: bool) -> None:
    """Raise if the beamformer cannot use such a steering vector, and warn if its results are off."""
    is_time_domain = isinstance(beamformer, ac.BeamformerTime)
    if not is_time_domain and not has_acoulars_algorithm(beamformer):
        return
    names = f'{type(beamformer).__name__} with {type(beamformer.steer).__name__}'
    if refusal := _refusal(beamformer, sensors, far_field and not has_body):
        raise ValueError(f'{names} cannot be right: {refusal}.')
    if doubt := _doubt_on_a_body(beamformer) if has_body else _doubt(beamformer, sensors):
        warn_user(f'{names} {doubt}.')


def _refusal(beamformer: Any, sensors: Sensors, is_delay_only: bool) -> str | None:
    own_model = ac.BeamformerGridlessOrth | ac.BeamformerTimeTraj | ac.BeamformerCleant
    if isinstance(beamformer, own_model) or (isinstance(beamformer, ac.BeamformerTime) and not is_delay_only):
        return (
            'it bypasses the steering vector, with its own model of microphones and nearby sources. '
            'Use BeamformerAVS and its peaks, or acoular.SteeringVector if that model fits'
        )
    if np.ptp(sensors.sensitivity) > 1e-2 and not isinstance(beamformer, _INVERSE_METHODS):
        if isinstance(beamformer, ac.BeamformerMusic | ac.BeamformerCapon):
            return 'it needs all channels on one scale. Use BeamformerAVSMusic or BeamformerAVSCapon'
        if isinstance(beamformer, ac.BeamformerFunctional) and beamformer.gamma != 1:
            return 'it needs all channels on one scale. Scale them to pressure units first'
    return None


def _doubt(beamformer: Any, sensors: Sensors) -> str | None:
    if not sensors.has_velocity or isinstance(beamformer, _INVERSE_METHODS):
        return None
    if isinstance(beamformer, ac.BeamformerCapon):
        return 'gives wrong levels for vector sensors. Use BeamformerAVSCapon'
    if isinstance(beamformer, ac.BeamformerOrth | ac.BeamformerCleansc):
        return 'gives wrong levels for vector sensors. Use BeamformerAVS, or BeamformerDamas with r_diag=False'
    if getattr(beamformer, 'r_diag', False):
        return 'reads too low, by an amount that depends on direction. Set r_diag=False, or use BeamformerAVS'
    return None


def _doubt_on_a_body(beamformer: Any) -> str | None:
    """These take the channels to hear a source at its own level, whereas a hard body adds up to 6 dB."""
    if isinstance(beamformer, ac.BeamformerCapon):
        return 'reads too high on a sphere, by several dB. Use BeamformerAVSCapon'
    if isinstance(beamformer, ac.BeamformerOrth):
        return 'reads too high on a sphere, by several dB. Use BeamformerCleansc, or BeamformerDamas with r_diag=False'
    if isinstance(beamformer, ac.BeamformerCleansc) and not beamformer.r_diag:
        return 'reads too high on a sphere. Set r_diag=True'
    return None
