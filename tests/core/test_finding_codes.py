"""Each finding carries its channels, and has an entry in the manual."""

import re

from folders import ROOT

from acoular_selfcal.core.findings import Finding, channel_list, completed


def test_a_finding_concerns_all_channels_of_a_run_that_it_names():
    assert sorted(completed(Finding('dropout', channel_list([1, 4, 5, 6, 7])), 'note').channels) == [1, 4, 5, 6, 7]


def test_the_manual_has_an_entry_for_each_code():
    source = ''.join(path.read_text(encoding='utf-8') for path in (ROOT / 'acoular_selfcal').rglob('*.py'))
    used = set(re.findall(r"(?:Finding|Rival)\(\s*'(\w+)'", source)) - {'sensors'}
    used |= set(re.findall(r"'(\w+)': _\w+\(correction\)", source))
    manual = ''.join((ROOT / 'docs' / name).read_text(encoding='utf-8') for name in ('findings.md', 'screening.md'))
    assert len(used) > 30
    assert used <= set(re.findall(r'^### (\w+)$', manual, re.MULTILINE))
