"""Run the Python blocks of each given Markdown page in order, as one script, in the current folder."""

import re
import sys
from pathlib import Path

import acoular as ac


def main(page: Path) -> None:
    text = page.read_text(encoding='utf-8')
    blocks = list(re.finditer(r'^```python\n(.*?)^```', text, re.MULTILINE | re.DOTALL))
    if not blocks:
        sys.exit(f'{page} has no Python blocks.')
    names = {'__name__': '__main__'}
    for block in blocks:
        # The blank lines make a traceback point at the page's own line.
        exec(compile('\n' * text.count('\n', 0, block.start(1)) + block[1], str(page), 'exec'), names)
    print(f'Ran {len(blocks)} blocks of {page.name}.')


if __name__ == '__main__':
    for name in sys.argv[1:]:
        main(Path(name))
        # The first page has shown that it works with Acoular's file cache, which would only slow the others.
        ac.config.global_caching = 'none'
