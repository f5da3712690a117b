"""What the reader must know and do, most pressing first."""

from dataclasses import dataclass

from ..calibration.summary import advice, advised_mask, listed
from ..calibration.tolerance import FAIL, INCONCLUSIVE
from .record import in_ranges
from .subject import Subject, as_recorded

#: More different faults than this are told by their kind alone. The table of channels has each in full.
_MOST_FAULTS = 6


@dataclass(frozen=True)
class Finding:
    """One thing that was found. The estimator's own sentences end in their remedy."""

    text: str
    remedy: str = ''


def findings_of(subject: Subject) -> list[Finding]:
    """Return the reasons for doubt, the faults, advice, the channels beyond the tolerance, and notes."""
    calibration = subject.calibration
    found = [Finding(as_recorded(reason)) for reason in calibration.reasons] + _faults(subject)
    inverted = [each.channel for each in subject.channels if each.inverted and not each.fault]
    if inverted and subject.has_figures:
        remedy = 'Applying the calibration corrects that. If you mend the wiring instead, calibrate again.'
        found.append(Finding(f'Inverted polarity: {_channels(inverted)}.', remedy))
    if calibration.reliable and (unknown := subject.numbers_of('not measured', subject.states)):
        remedy = 'Record a source that every channel hears well, and calibrate again.'
        found.append(Finding(f'Not measured: {_channels(unknown)}.', remedy))
    found += [*map(Finding, advice(calibration)), *_beyond_tolerance(subject)]
    return found + [Finding(as_recorded(text)) for text in calibration.notes]


def _channels(numbers: list[int]) -> str:
    return f'channel{"s" * (len(numbers) > 1)} {in_ranges(numbers)}'


def _faults(subject: Subject) -> list[Finding]:
    faults = {each.channel: each.fault.rstrip('.') for each in subject.channels if each.fault}
    if not faults:
        return []
    if len(set(faults.values())) > _MOST_FAULTS:
        faults = {number: text.partition(':')[0].partition(' with ')[0] for number, text in faults.items()}
    groups = {text: [number for number in faults if faults[number] == text] for text in faults.values()}
    found = [
        Finding(f'{_channels(numbers).capitalize()} {"are" if numbers[1:] else "is"} bad ({text}).')
        for text, numbers in groups.items()
    ]
    remedy = (
        f'Mask them in Acoular with invalid_channels = [{listed(advised_mask(subject.calibration))}], '
        'or mend the sensors and cables, and calibrate again.'
    )
    return [*found, Finding('No gain can repair a bad channel.', remedy)]


def _beyond_tolerance(subject: Subject) -> list[Finding]:
    if not (subject.decisions and subject.has_figures):
        return []
    found, bad = [], set(subject.numbers_of('bad', subject.states))
    if failed := [number for number in subject.numbers_of(FAIL, subject.decisions.channels) if number not in bad]:
        remedy = 'Apply the calibration to their recordings, or service them.'
        found.append(Finding(f'Beyond the tolerance as recorded: {_channels(failed)}.', remedy))
    if undecided := subject.numbers_of(INCONCLUSIVE, subject.decisions.channels):
        remedy = 'For a smaller uncertainty, record for longer, and with the source in more places.'
        found.append(Finding(f'Too uncertain to pass or fail: {_channels(undecided)}.', remedy))
    return found
