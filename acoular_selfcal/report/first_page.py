"""The first page, which stands alone."""

from collections.abc import Mapping
from functools import partial
from html import escape
from itertools import accumulate

import numpy as np

from ..calibration.summary import advice, corrects, counted, key_figures, verdict
from ..calibration.tolerance import FAIL, INCONCLUSIVE, PASS, REFERENCE, RULE
from .findings import Item, findings_of
from .markup import Parts, Picture, definitions, paragraph, section
from .overview import plot_layout, plot_overview
from .record import in_ranges, recordings_in_brief
from .subject import Subject

#: Of `key_figures`, with what tells them from the picture's worst bands. The others come with misfit and positions.
_HEADLINES = {'Band': '', 'Level errors': ' (its mean over the band)', 'Phase errors': ' (its RMS over the band)'}

# What the printed page has room for, measured on A4 and on Letter.
_CHARACTERS_PER_LINE = 90
_LINES_OF_FINDINGS = 16


def first_page(subject: Subject, title: str, identity: Mapping[str, str], signature: bool) -> Parts:
    """Return the page, and after it the findings for which it has no room."""
    calibration, findings = subject.calibration, findings_of(subject)
    lines = accumulate(1 + len(each.text + each.remedy + each.label) // _CHARACTERS_PER_LINE for each in findings)
    room = _LINES_OF_FINDINGS + 4 * (not subject.decisions) + 2 * (not signature)
    count = max(1, sum(total <= room for total in lines))
    shown, further = findings[:count], findings[count:]
    if further:
        shown.append(Item(f'The next page has {counted(len(further), "more finding")}.'))
    is_flawless = not (calibration.bad_channels or advice(calibration) or _has_objections(subject))
    state = 'unreliable' if not calibration.reliable else 'reliable' if is_flawless else 'attention'
    return [
        f'<div id="first"><h1>{escape(title)}</h1>',
        f'<div class="identity">{definitions({**identity, "Recording": recordings_in_brief(calibration)})}</div>',
        f'<section id="verdict" class="{state}"><strong>{escape(verdict(calibration))}</strong>',
        f'{_tally(subject)}{_listed(shown)}</section>',
        *_picture(subject),
        definitions(_figures(subject)),
        paragraph(f'{_relative(subject)}{_rule(subject)}', 'statement'),
        signature * '<div id="signature"><span>Place and date</span><span>Name</span><span>Signature</span></div>',
        '</div>',
        *(section('Further findings', '', _listed(further)) if further else []),
    ]


def _has_objections(subject: Subject) -> bool:
    return subject.decisions is not None and bool({FAIL, INCONCLUSIVE} & set(subject.decisions.channels))


def _listed(findings: list[Item]) -> str:
    items = ''.join(
        f'<li>{escape(each.text)} <em>{escape(each.remedy)}</em><span class="hint">{escape(each.label)}</span></li>'
        for each in findings
    )
    return items and f'<ul>{items}</ul>'


def _tally(subject: Subject) -> str:
    if not (decisions := subject.decisions):
        return ''
    spans = subject.bands.spans
    text = f'Tolerance ±{decisions.level_db:g} dB and ±{decisions.phase_deg:g}°'
    if spans.size:
        text += f', {" to ".join(dict.fromkeys(f"{limit:.0f}" for limit in (spans.min(), spans.max())))} Hz'
    counts = [f'{decisions.channels.count(kind)} {kind}' for kind in (PASS, FAIL, INCONCLUSIVE)]
    counts += [f'{count} {REFERENCE}' for count in [decisions.channels.count(REFERENCE)] if count]
    return paragraph(f'{text}: {", ".join(counts)}.', 'tally')


def _picture(subject: Subject) -> Parts:
    calibration = subject.calibration
    if subject.has_figures and subject.bands.centres.size:
        picture = Picture("Each channel's error", partial(plot_overview, subject), (2, 1), 4.2)
        caption = "Each channel's error as recorded, in its worst third-octave band."
        caption += ' Bars are the expanded uncertainty U (k = 2).' * ('measured' in subject.states)
    elif calibration.mic_positions.any():
        picture = Picture('The stated geometry', partial(plot_layout, calibration), (1, 1), 4.2)
        caption = 'The array as stated. No error of level or phase was established, so this report gives none.'
        if corrects(calibration) == 'levels':
            caption = 'The array as stated. This report gives no figures for a calibration that corrects only levels.'
    else:
        return []
    return [picture, paragraph(caption, 'hint')]


def _figures(subject: Subject) -> dict[str, str]:
    figures = key_figures(subject.calibration)
    shown = {'Channels': figures['Channels']}
    if subject.has_figures:
        shown |= {name: figures[name] + remark for name, remark in _HEADLINES.items() if name in figures}
    level, phase = (each.uncertainties for each in (subject.bands.level, subject.bands.phase))
    if np.isfinite(level).any() and np.isfinite(phase).any():
        shown['Uncertainty'] = f'typically {np.nanmedian(level):.2g} dB and {np.nanmedian(phase):.1f}° (U, k = 2)'
    return shown


def _relative(subject: Subject) -> str:
    if 'given' in subject.states:
        return 'These gains were given, not measured, and come with no uncertainty. They are relative to each other.'
    references = subject.numbers_of('reference', subject.states)
    basis = 'the mean of the usable channels'
    if references:
        basis = f'the reference channel{"s" * (len(references) > 1)} {in_ranges(references)}, taken as right'
    elif subject.calibration.settings.get('reference_channels'):
        basis = 'the other channels'
    text = (
        f'The gains are relative: each channel is compared with {basis}. An error that all channels share, such as '
        'that of the absolute level, is not measured.'
    )
    if 'level_factors' in subject.calibration.settings:
        text += ' They are what remains after a level calibration that was applied first.'
    return text


def _rule(subject: Subject) -> str:
    if not subject.decisions:
        return ''
    return f' {RULE}' + ' An unreliable calibration leaves every channel inconclusive.' * (not subject.has_figures)
