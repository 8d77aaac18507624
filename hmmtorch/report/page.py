"""A report as one self-contained HTML file."""

import base64
import html
import math
import numbers
import os
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from hmmtorch.errors import printable, some_lines
from hmmtorch.formats.atomic import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .8rem; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd; }
th { border-bottom: 2px solid #888; } .number { text-align: right; }
figure { margin: 1rem 0; } img { max-width: 100%; } figcaption { color: #555; font-size: .9rem; }
"""
SHOWN_NOTES = 100
NUMERIC = re.compile(r"[-+]?[\d.,]+%?( to [-+]?[\d.,]+%?)?|-?")


class Report:
    """Headings, text, tables and figures, in the order in which they are added. All text is escaped."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._parts = [f"<h1>{escaped(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escaped(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escaped(text)}</p>")

    def markup(self, content: str) -> None:
        """HTML as it is, in which the caller has escaped any text."""
        self._parts.append(content)

    def notes(self, notes: Sequence[str]) -> None:
        """A section of credits and problems, if there are any."""
        if notes:
            self.heading("Notes")
        for note in some_lines(notes, SHOWN_NOTES):
            self.text(note)

    def table(self, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        """Cells are shown by `cell_text`, and a column of numbers is aligned to the right."""
        cells = [[cell_text(cell) for cell in row] for row in rows]
        words = {column for row in cells for column, cell in enumerate(row) if not NUMERIC.fullmatch(cell)}

        def line(tag: str, row: Sequence[object]) -> str:
            opening = (f"<{tag}>" if column in words else f'<{tag} class="number">' for column in range(len(row)))
            return "".join(f"{start}{escaped(cell)}</{tag}>" for start, cell in zip(opening, row, strict=True))

        lines = "\n".join(f"<tr>{text}</tr>" for text in [line("th", header), *(line("td", row) for row in cells)])
        self._parts.append(f'<div class="table"><table>\n{lines}\n</table></div>')

    def figure(self, figure: "Figure", caption: str = "") -> None:
        # A page without figures does not load matplotlib.
        from hmmtorch.report.style import image_for_page

        source, caption = data_url(*image_for_page(figure)), escaped(caption)
        self._parts.append(f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>')

    def write(self, path: str | os.PathLike[str]) -> None:
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{escaped(self.title)}</title><style>{STYLE}</style>"
        )
        body = "\n".join(self._parts)
        write_text(path, f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n')


def cell_text(value: object) -> str:
    """Floats with two decimals (small ones with three digits), lists joined by commas, and a dash for nothing."""
    if value is None:
        return "-"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell_text, value))
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        number = float(value)
        return "-" if math.isnan(number) else f"{number:.3g}" if 0 < abs(number) < 0.1 else f"{number:.2f}"
    return str(value)


def data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def escaped(text: object) -> str:
    return html.escape(printable(text))
