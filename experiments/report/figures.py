"""The one place that loads matplotlib, which is optional, and the look that all figures share."""

import io
import logging
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from turncast.node.quantities import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MISSING = "Figures need matplotlib, which the plot extra brings: pip install 'turncast[plot]'."
# Each with the metadata to leave out, so that one figure is always the same bytes.
KINDS: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None},
}

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
INK, GREY = "#1c2430", "#8a94a3"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, INK, GREY)
MARKERS = "os^Dv<>"

_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "text.parse_math": False,  # a "$" in a title is a dollar sign
    "text.color": INK,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e2e6ec",
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # TrueType, since publishers refuse the default, Type 3
    "svg.fonttype": "none",
    "svg.hashsalt": "turncast",
}

# Characters that no font here has, while a figure is drawn for the second time.
_undrawable: ContextVar[str] = ContextVar("undrawable", default="")


def available() -> bool:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError:
        return False
    return True


def kind_of(path: Path) -> str:
    """What `render` is to make for a file of this name, if it can."""
    if (kind := path.suffix.lower().removeprefix(".")) not in KINDS:
        raise ValueError(f"{path}: end the name in one of {', '.join(f'.{each}' for each in KINDS)}.")
    if not available():
        raise ValueError(MISSING)
    return kind


def render(draw: Callable[["Figure"], None], kind: str = "svg") -> bytes:
    """A figure as a file's bytes. It needs no display, and the user's matplotlibrc has no say in it."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        figure, data = Figure(), io.BytesIO()
        draw(figure)
        # An SVG holds its text as text, and the browser finds the fonts.
        if kind != "svg" and (foreign := _foreign_characters(figure)):
            families, left = _fonts_for(foreign)
            matplotlib.rcParams["font.family"] = ["sans-serif", *families]
            if left:
                logging.getLogger("turncast").warning(
                    "No installed font has %s, so the figure leaves that out. Install one, such as Noto.",
                    printable(left[:20]),
                )
            figure, mark = Figure(), _undrawable.set(left)
            try:
                draw(figure)
            finally:
                _undrawable.reset(mark)
        figure.savefig(data, format=kind, dpi=150, metadata=KINDS[kind])
    return data.getvalue()


def make_logarithmic(axes: "Axes", which: Literal["x", "y"]) -> None:
    """And say so, in the label that the axis has already and with minor ticks. Set any ticks afterwards."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    # The usual labels are set as mathematics, which the style turns off.
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.12g}"))
    axis.set_minor_formatter(NullFormatter())
    axis.set_label_text(axis.get_label_text() + (" " if which == "x" else "\n") + "(log scale)")


def label(text: str, most: int = 48) -> str:
    """A user's text, short enough to draw."""
    text = printable(text)
    if left := _undrawable.get():
        text = re.sub(f"[{re.escape(left)}]+", "…", text)
    return text if len(text) <= most else text[: most - 1] + "…"


def _foreign_characters(figure: "Figure") -> set[str]:
    """Those that matplotlib's own font lacks."""
    from matplotlib.font_manager import FontProperties, findfont, get_font
    from matplotlib.text import Text

    used = {each for text in figure.findobj(Text) for each in text.get_text() if not each.isascii()}
    own = get_font(findfont(FontProperties()))
    return {each for each in used if not own.get_char_index(ord(each))}


def _fonts_for(characters: set[str]) -> tuple[list[str], str]:
    """Installed families that have these characters, and the characters that none has."""
    from matplotlib import font_manager, ft2font

    found = []
    # matplotlib's own list is cached, and misses a font that was installed since.
    for path in sorted(font_manager.findSystemFonts()):
        with suppress(OSError, RuntimeError):
            font = ft2font.FT2Font(path)
            if font.scalable and "lastresort" not in font.family_name.replace(" ", "").lower():
                has = {each for each in characters if font.get_char_index(ord(each))}
                found.append((has, font.style_name == "Regular", "Sans" in font.family_name, font, path))
    families = []
    for has, _, _, font, path in sorted(found, key=lambda each: (len(each[0]), *each[1:3]), reverse=True):
        if has & characters:
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                characters = characters - has
    return families, "".join(sorted(characters))
