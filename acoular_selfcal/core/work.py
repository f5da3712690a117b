"""The work that a calibration has done. Limits on it, unlike those on time, give the same result anywhere."""

from dataclasses import dataclass


@dataclass
class Work:
    """In assessments of one bare scene in the anchor bins of all takes. A sound recording needs 10 to 50."""

    done: float = 0.0
