"""What one report is about: the calibration, and all that is worked out from it once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..calibration import Calibration
from ..calibration.summary import ChannelSummary, summarise_channels
from ..calibration.third_octaves import ThirdOctaves, channel_states, third_octaves
from ..calibration.tolerance import Decisions, decide


@dataclass(frozen=True)
class Subject:
    """A calibration, ready to be described."""

    calibration: Calibration
    channels: list[ChannelSummary]
    #: As `channel_states` gives them.
    states: list[str]
    bands: ThirdOctaves
    #: None without a tolerance.
    decisions: Decisions | None

    @property
    def has_figures(self) -> bool:
        """Whether any gain is known well enough to print it."""
        return bool({'measured', 'given'} & set(self.states))

    @property
    def has_names(self) -> bool:
        """Whether any channel has a name."""
        return any(channel.name for channel in self.channels)

    def numbers_of(self, wanted: str, among: Sequence[str]) -> list[int]:
        """Return the numbers of the channels that have this state or decision."""
        return [channel.channel for channel, own in zip(self.channels, among, strict=True) if own == wanted]


def subject_of(
    calibration: Calibration,
    names: Sequence[str] | None,
    band: Sequence[float] | None,
    tolerance: Sequence[float] | None,
) -> Subject:
    """Work it out."""
    channels = summarise_channels(calibration)
    if names is not None:
        if len(names) != len(channels):
            raise ValueError(f'There are {len(names)} channel names for {len(channels)} channels.')
        channels = [replace(channel, name=str(name)) for channel, name in zip(channels, names, strict=True)]
    channels = [replace(channel, fault=channel.fault and as_recorded(channel.fault)) for channel in channels]
    bands = third_octaves(calibration, band)
    decisions = None if tolerance is None else decide(calibration, bands, tolerance)
    return Subject(calibration, channels, channel_states(calibration), bands, decisions)


def as_recorded(text: str) -> str:
    """Return a message in the page's one numbering. For scripts, it also gives each channel's position in the CSM."""
    return re.sub(r'\d+ \(unmasked (\d+)\)', r'\1', text)
