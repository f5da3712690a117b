"""Lists of channels to leave out, or to pick."""

from collections.abc import Iterable
from operator import index


def checked_mask(channels: Iterable[int], count: int, owner: object) -> list[int]:
    """Return a list for `invalid_channels`. Acoular itself ignores numbers out of range."""
    mask = sorted({index(channel) for channel in channels})
    if outside := [channel for channel in mask if not 0 <= channel < count]:
        raise ValueError(f'Cannot mask channel {outside[0]}: {owner} has the channels 0 to {count - 1}.')
    if len(mask) == count:
        raise ValueError(f'All {count} channels of {owner} are masked.')
    return mask


def checked_pick(channels: Iterable[int] | None, count: int, owner: object) -> list[int]:
    """Return the channels to read, in the given order. None picks all."""
    picked = list(range(count)) if channels is None else [index(channel) for channel in channels]
    if outside := [channel for channel in picked if not 0 <= channel < count]:
        raise ValueError(f'Cannot pick channel {outside[0]}: {owner} has the channels 0 to {count - 1}.')
    if channels is not None and not 0 < len(set(picked)) == len(picked):
        raise ValueError('The channels to pick must be at least one, and each only once.')
    return picked
