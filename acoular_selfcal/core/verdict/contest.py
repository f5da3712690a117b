"""Find the scene while the stated set-up competes with its rivals."""

from dataclasses import replace

import numpy as np

from ..findings import Finding, channel_list
from ..fit.starts import best_scene, validated
from ..fit.state import Fit
from ..problem import Problem, Solver
from .arrivals import has_witnesses
from .audit import misplaced_channels
from .body import body_among, without_refuted_body
from .microphones import Microphones
from .refits import second_opinion, without_delays
from .ruling import Ruling
from .sphere import wrong_body
from .stretches import unsteady_channels
from .takes import changed_channels


def contested_scene(
    problem: Problem, start: Solver | None, position_tolerance: float | None
) -> tuple[Ruling, Fit | None]:
    """Let the stated set-up compete with its rivals, and find the scene if it or a repair of it wins."""
    microphones = Microphones(problem)
    if doubt := microphones.pickup() or wrong_body(problem):
        return Ruling(doubt=doubt), None
    measured = microphones.on_measured_arrivals()
    ruling = measured or Ruling()
    # The weaker sources of a single take may yet confirm what its strongest one asks for.
    if ruling.bad_channels or (ruling.doubt and len(problem.takes) > 1):
        return ruling, None
    if len(problem.takes) > 1 and body_among(ruling.notes):
        # One source dominates each take, and further ones would only mimic its shading.
        problem = replace(problem, num_sources=problem.num_sources or 1)
    fit, search = best_scene(without_delays(problem, ruling.delays), start, position_tolerance)
    if not any(scene.count for scene in fit.scenes) or (ruling.doubt and not has_witnesses(fit)):
        return ruling, None
    fit, guided = validated(fit, search)
    ruling = replace(ruling, notes=without_refuted_body(ruling.notes, fit))
    if ruling.doubt or not measured:
        ruling = second_opinion(fit, guided, search)
        if ruling.delays is not None:
            guided = validated(*best_scene(without_delays(problem, ruling.delays), start, position_tolerance))[1]
        elif ruling.fit:
            guided = validated(ruling.fit, search)[1]
    elif not microphones.are_all or max(one.count for one in fit.scenes) > 1:
        # The arrivals have vouched neither for velocity channels nor for a take's weaker sources.
        ruling = replace(ruling, bad_channels=misplaced_channels(guided))
    if not (ruling.doubt or ruling.bad_channels):
        ruling = replace(ruling, bad_channels=changed_channels(guided) or unsteady_channels(guided))
    if ruling.bad_channels and not problem.may_name_channels:
        channels = channel_list(np.sort(list(ruling.bad_channels)))
        text = (
            f'With the worst channels left out, the sources still do not suit {channels}. Check the geometry and the '
            'channel order, and that all channels share one clock.'
        )
        return Ruling(doubt=Finding('poor_fit', text)), None
    return ruling, guided
