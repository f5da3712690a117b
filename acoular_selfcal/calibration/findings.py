"""A calibration's findings, and their views: `reasons`, `notes`, `bad_channels` and `bad_reasons`.

A view that is given decides which findings of its kind there are. A text keeps the code of the finding that has it.
"""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, get_args

from ..core.findings import Finding, Kind
from .frozen import FrozenDict, FrozenList

#: The code of a text that came without one: from a user's program, or from a file before format version 3.
UNSPECIFIED = 'unspecified'

VIEWS = ('reasons', 'notes', 'bad_channels', 'bad_reasons')


def findings_and_views(given: Mapping[str, Any], num_channels: int) -> dict[str, Any]:
    """Return `findings` and its views in agreement. None stands for a field that was not given."""
    stated = given['findings']
    entries = [stated] if isinstance(stated, Finding | str | Mapping) else stated or ()
    findings = [_checked(entry, num_channels) for entry in entries]
    reasons = _with_texts(findings, 'reason', given['reasons'])
    faults = _faults(findings, given['bad_channels'], given['bad_reasons'], num_channels)
    notes = _with_texts(findings, 'note', given['notes'])
    views = {
        'findings': (*reasons, *(finding for own in faults.values() for finding in own), *notes),
        'reasons': tuple(finding.text for finding in reasons),
        'notes': tuple(finding.text for finding in notes),
        'bad_channels': FrozenList(faults),
        'bad_reasons': FrozenDict({channel: _joined(own) for channel, own in faults.items()}),
    }
    # With `reasons=`, the verdict is the caller's to give.
    return views | ({'reliable': False} if reasons and given['reasons'] is None else {})


def _checked(entry: Any, num_channels: int) -> Finding:
    try:
        finding = Finding(**entry) if isinstance(entry, Mapping) else entry
        code, text, kind = finding.code, finding.text, finding.kind
        channels = tuple(map(operator.index, finding.channels))
    except (AttributeError, TypeError):
        raise ValueError(
            f'findings must hold Finding(code, text, channels, kind) with a tuple of channels, not {entry!r}. '
            'Give plain sentences as reasons or notes.'
        ) from None
    if not (isinstance(code, str) and code.isidentifier() and isinstance(text, str)):
        raise ValueError(f"Each of the findings needs a code such as 'loose_cable', and a text, unlike {entry!r}.")
    if kind not in get_args(Kind):
        raise ValueError(f'The kind of all findings must be one of {get_args(Kind)}, not {kind!r}.')
    if not all(0 <= channel < num_channels for channel in channels):
        raise ValueError(f'The channels of findings must lie between 0 and {num_channels - 1}, but are {channels}.')
    if kind == 'bad_channel' and not channels:
        raise ValueError(f"findings of the kind 'bad_channel' need that channel as their first, but {code} has none.")
    return Finding(code, text, channels, kind)


def _with_texts(findings: list[Finding], kind: Kind, texts: str | Iterable[object] | None) -> list[Finding]:
    known = [finding for finding in findings if finding.kind == kind]
    if texts is None:
        return known
    chosen = []
    for text in [texts] if isinstance(texts, str) else map(str, texts):
        at = next((at for at, finding in enumerate(known) if finding.text == text), None)
        chosen.append(Finding(UNSPECIFIED, text, (), kind) if at is None else known.pop(at))
    return chosen


def _faults(findings: list[Finding], channels: Any, texts: Any, num_channels: int) -> dict[int, list[Finding]]:
    """Return the findings of each bad channel, by rising channel."""
    known: dict[int, list[Finding]] = {}
    for finding in findings:
        if finding.kind == 'bad_channel':
            known.setdefault(finding.channels[0], []).append(finding)
    if texts is None:
        texts = {channel: _joined(own) for channel, own in known.items()}
    texts = {int(channel): str(text) for channel, text in dict(texts).items()}
    bad = sorted(set(map(operator.index, texts if channels is None else channels)))
    if bad and not 0 <= bad[0] <= bad[-1] < num_channels:
        raise ValueError(f'bad_channels must lie between 0 and {num_channels - 1}, but are {bad}.')
    faults = {}
    for channel in bad:
        text, own = texts.get(channel, 'no reason given'), known.get(channel)
        faults[channel] = (
            own if own and _joined(own) == text else [Finding(UNSPECIFIED, text, (channel,), 'bad_channel')]
        )
    return faults


def _joined(findings: list[Finding]) -> str:
    return ' '.join(finding.text for finding in findings)


def for_channels(findings: Iterable[Finding], positions: Mapping[int, int]) -> tuple[Finding, ...]:
    """Return the findings with their channels at new positions. The fault of a channel that has none goes with it."""
    return tuple(
        replace(finding, channels=tuple(positions[channel] for channel in finding.channels if channel in positions))
        for finding in findings
        if finding.kind != 'bad_channel' or finding.channels[0] in positions
    )
