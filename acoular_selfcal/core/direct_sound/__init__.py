"""Take the room out of a recording: what the past predicts is reflection, and what is left is the direct sound."""

from .takes import with_direct_sound

__all__ = ['with_direct_sound']
