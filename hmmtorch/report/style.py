"""The look that all plots share. Nothing here touches pyplot or matplotlib's global settings."""

import io
import re
import warnings
from functools import cache
from typing import Any

from matplotlib import font_manager, rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text

from hmmtorch.errors import printable

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "os^Dv<>P"
DOTS_PER_INCH = 110

_OTHER_SCRIPTS = re.compile(r"CJK|Han Sans|WenQuanYi|YaHei|SimHei|PingFang|Sans Thai$|Thonburi|Leelawadee|Unicode")


def new_figure(
    rows: int = 1, columns: int = 1, width: float = 9, height: float = 3, **options: Any
) -> tuple[Figure, Any]:
    """A figure of this size in inches, and its (rows, columns) array of axes."""
    figure = Figure(figsize=(width, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.tick_params(labelsize=9)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Keyword arguments that tell line `index` from the others, also in black and white."""
    dashes = ("-", "--", ":", "-.")[index // len(COLOURS) % 4]
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "ms": 3.5, "ls": dashes}


def render(figure: Figure, file_format: str = "png") -> bytes:
    """The figure as an image file. All its text is drawn as written: `$` starts no formula."""
    for text in figure.findobj(Text):
        # Tick labels of log axes are matplotlib's own formulas.
        if text.get_text() and "\\mathdefault" not in text.get_text():
            text.set(text=printable(text.get_text()), parse_math=False, usetex=False)
            if not text.get_text().isascii():
                text.set_fontfamily(_font_families())
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(image, format=file_format, dpi=DOTS_PER_INCH)
    return image.getvalue()


def image_for_page(figure: Figure) -> tuple[str, bytes]:
    """A media type and an image: SVG where the labels are in other scripts, which a browser has fonts for, else PNG."""
    if not any(re.search(r"[^\W\x00-\u058f]", text.get_text()) for text in figure.findobj(Text)):
        return "image/png", render(figure)
    with rc_context({"svg.fonttype": "none"}):
        return "image/svg+xml", render(figure, "svg")


@cache
def _font_families() -> list[str]:
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *sorted(filter(_OTHER_SCRIPTS.search, installed))]
