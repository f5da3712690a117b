"""What the reader must know and do, most pressing first."""

from dataclasses import dataclass

from ..calibration.findings import UNSPECIFIED
from ..calibration.summary import advice, advised_mask, findings_as_recorded, listed
from ..calibration.tolerance import FAIL, INCONCLUSIVE
from ..core.findings import Kind
from .record import in_ranges
from .subject import Subject, as_recorded

#: More different faults than this are told by their kind alone. The table of channels has each in full.
_MOST_FAULTS = 6


@dataclass(frozen=True)
class Item:
    """One entry in the list of findings. The estimator's own sentences end in their remedy."""

    text: str
    remedy: str = ''
    #: Of the calibration's finding. What the report itself works out has none.
    code: str = UNSPECIFIED

    @property
    def label(self) -> str:
        """The code as it is printed, to look up in the manual."""
        return '' if self.code == UNSPECIFIED else f'[{self.code}]'


def findings_of(subject: Subject) -> list[Item]:
    """Return the reasons for doubt, the faults, advice, the channels beyond the tolerance, and notes."""
    calibration = subject.calibration
    found = _of_kind(subject, 'reason') + _faults(subject)
    inverted = [each.channel for each in subject.channels if each.inverted and not each.fault]
    if inverted and subject.has_figures:
        remedy = 'Applying the calibration corrects that. If you mend the wiring instead, calibrate again.'
        found.append(Item(f'Inverted polarity: {_channels(inverted)}.', remedy))
    if calibration.reliable and (unknown := subject.numbers_of('not measured', subject.states)):
        remedy = 'Record a source that every channel hears well, and calibrate again.'
        found.append(Item(f'Not measured: {_channels(unknown)}.', remedy))
    found += [*map(Item, advice(calibration)), *_beyond_tolerance(subject)]
    return found + _of_kind(subject, 'note')


def _of_kind(subject: Subject, kind: Kind) -> list[Item]:
    return [Item(as_recorded(one.text), code=one.code) for one in subject.calibration.findings if one.kind == kind]


def _channels(numbers: list[int]) -> str:
    return f'channel{"s" * (len(numbers) > 1)} {in_ranges(numbers)}'


def _faults(subject: Subject) -> list[Item]:
    faults = [one for one in findings_as_recorded(subject.calibration) if one.kind == 'bad_channel']
    if not faults:
        return []
    texts = [as_recorded(one.text).rstrip('.') for one in faults]
    if len(set(texts)) > _MOST_FAULTS:
        texts = [text.partition(':')[0].partition(' with ')[0] for text in texts]
    groups: dict[tuple[str, str], list[int]] = {}
    for fault, text in zip(faults, texts, strict=True):
        groups.setdefault((fault.code, text), []).append(fault.channels[0])
    found = [
        Item(f'{_channels(numbers).capitalize()} {"are" if numbers[1:] else "is"} bad ({text}).', code=code)
        for (code, text), numbers in groups.items()
    ]
    remedy = (
        'Leave them out with --without-bad-channels, or in Acoular with '
        f'invalid_channels = [{listed(advised_mask(subject.calibration))}]. Or mend them, and calibrate again.'
    )
    return [*found, Item('No gain can repair a bad channel.', remedy)]


def _beyond_tolerance(subject: Subject) -> list[Item]:
    if not (subject.decisions and subject.has_figures):
        return []
    found, bad = [], set(subject.numbers_of('bad', subject.states))
    if failed := [number for number in subject.numbers_of(FAIL, subject.decisions.channels) if number not in bad]:
        remedy = 'Apply the calibration to their recordings, or service them.'
        found.append(Item(f'Beyond the tolerance as recorded: {_channels(failed)}.', remedy))
    if undecided := subject.numbers_of(INCONCLUSIVE, subject.decisions.channels):
        remedy = 'For a smaller uncertainty, record for longer, and with the source in more places.'
        found.append(Item(f'Too uncertain to pass or fail: {_channels(undecided)}.', remedy))
    return found
