"""The HTML that all parts of the page share. Every function escapes the text that it is given."""

import base64
import io
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any


@dataclass(frozen=True)
class Picture:
    """A plot that is still to be drawn."""

    description: str
    #: Takes the axes, of which `layout` gives the rows and columns.
    draw: Callable[[Any], object]
    layout: tuple[int, int]
    #: In inches, at a width of 10.
    height: float

    def html(self) -> str:
        """Draw it, and return an image that needs no other file."""
        # A bare Figure needs no display, and leaves the user's own pyplot figures alone.
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, self.height), dpi=140, layout='constrained')
        self.draw(figure.subplots(*self.layout, squeeze=False).ravel())
        png = io.BytesIO()
        figure.savefig(png, format='png', dpi='figure')
        source = f'data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}'
        return f'<img alt="{escape(self.description)}" src="{source}">'


#: HTML, with its pictures in their places.
Parts = list[str | Picture]


def section(heading: str, hint: str, first: str | Picture, *others: str | Picture) -> Parts:
    """Return a section. In print, its heading stays with its first picture, or with the first rows of its table."""
    lead = f'<h2>{escape(heading)}</h2>' + (hint and paragraph(hint, 'hint'))
    together: Parts = ['<div class="together">', lead, first, '</div>'] if isinstance(first, Picture) else [lead, first]
    return ['<section>', *together, *others, '</section>']


def paragraph(text: str, kind: str = '') -> str:
    """Return a paragraph of this class."""
    return f'<p class="{kind}">{escape(text)}</p>'


def bullets(items: Iterable[str]) -> str:
    """Return a list, or nothing for no items."""
    entries = ''.join(f'<li>{escape(item)}</li>' for item in items)
    return entries and f'<ul>{entries}</ul>'


def definitions(items: Mapping[str, str]) -> str:
    """Return texts beside their headings."""
    entries = ''.join(f'<dt>{escape(name)}</dt><dd>{escape(text)}</dd>' for name, text in items.items())
    return entries and f'<dl>{entries}</dl>'


def cell(text: object, kind: str = '', span: int = 1, tag: str = 'td') -> str:
    """Return a table cell of this class. A line end in the text breaks the line."""
    attributes = (kind and f' class="{kind}"') + (span > 1) * f' colspan="{span}"'
    return f'<{tag}{attributes}>{escape(str(text)).replace(chr(10), "<br>")}</{tag}>'


def table(name: str, headings: Mapping[str, str], rows: Iterable[str]) -> str:
    """Return a table of this class, given the class of each heading and the rows as HTML."""
    head = ''.join(cell(text, kind, tag='th') for text, kind in headings.items())
    opening = f'<div class="scroll"><table class="{name}"><thead><tr>{head}</tr></thead><tbody>'
    return '\n'.join([opening, *rows, '</tbody></table></div>'])


def row(cells: Iterable[str], kind: str = '') -> str:
    """Return a table row of this class, given its cells as HTML."""
    return f'<tr class="{kind}">{"".join(cells)}</tr>'


def with_uncertainty(value: float, expanded: float, digits: int, sign: str = '+') -> str:
    """Return '+0.12 ± 0.05', with U rounded up; the value alone if U is unknown; a dash if the value is."""
    if not math.isfinite(value):
        return '–'
    if not 0 < expanded < math.inf:
        return f'{value:{sign}z.{digits}f}'
    # The small term keeps a U such as 0.2 from rising by a digit through its binary rounding.
    return f'{value:{sign}z.{digits}f} ± {max(math.ceil(expanded * 10**digits - 1e-6), 1) / 10**digits:.{digits}f}'
