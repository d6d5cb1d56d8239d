"""Results as HTML and CSV. Text from outside passes through here, and stays text."""

import base64
import csv
import html
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from turncast.node.quantities import printable

_OPENING = '<!DOCTYPE html>\n<html lang="en"><head><meta name="generator" content="turncast">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1c2430;background:#fff;max-width:62rem;margin:2rem auto;
padding:0 1rem;overflow-wrap:break-word}
h1{font-size:1.6rem;line-height:1.25}h2{font-size:1.15rem;margin:2.2rem 0 .5rem}
img,svg{width:100%;height:auto}figure{margin:1rem 0}figcaption,.note{color:#556070;font-size:.9rem}
.table{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums;margin:.5rem 0}
th,td{text-align:left;vertical-align:top;padding:.3rem 1.2rem .3rem 0;border-bottom:1px solid #e2e6ec}
thead th{border-bottom:2px solid #9aa4b2}pre{background:#f4f6f9;padding:.8rem;overflow-x:auto}
.good,.bad,.open{padding:.7rem 1rem;border-left:5px solid}summary{cursor:pointer}
.good{background:#e9f6f0;border-color:#009e73}.bad{background:#fdeee6;border-color:#d55e00}
.open{background:#fdf6e3;border-color:#e69f00}
"""


class Page:
    """One HTML file that needs no other, and runs no script."""

    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{_text(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{_text(text)}</p>")

    def note(self, text: str) -> None:
        self._parts.append(f'<p class="note">{_text(text)}</p>')

    def banner(self, lead: str, text: str, good: bool | None) -> None:
        tone = {True: "good", False: "bad", None: "open"}[good]
        self._parts.append(f'<p class="{tone}"><strong>{_text(lead)}</strong> {_text(text)}</p>')

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Without a header, each row's first cell names it."""
        head = "".join(f"<th>{_text(cell)}</th>" for cell in header)
        first = "td" if header else "th"
        self._parts.append(f'<div class="table"><table>{head and f"<thead><tr>{head}</tr></thead>"}<tbody>')
        for name, *cells in rows:
            rest = "".join(f"<td>{_text(cell)}</td>" for cell in cells)
            self._parts.append(f"<tr><{first}>{_text(name)}</{first}>{rest}</tr>")
        self._parts.append("</tbody></table></div>")

    def lines(self, lines: Iterable[str]) -> None:
        self._parts.append("<pre>" + "\n".join(map(_text, lines)) + "</pre>")

    def listing(self, summary: str, lines: Iterable[str]) -> None:
        self._parts.append(f"<details><summary>{_text(summary)}</summary>")
        self.lines(lines)
        self._parts.append("</details>")

    def figure(self, svg: bytes, name: str, caption: str) -> None:
        source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
        self._parts.append(
            f'<figure><img alt="{_text(name)}" src="{source}">'
            f"<figcaption>{_text(caption)}</figcaption></figure>"
        )

    def drawing(self, shapes: str, width: int, height: int, name: str, caption: str) -> None:
        """SVG elements of our own making, which hold no text from outside."""
        self._parts.append(
            f'<figure><svg role="img" aria-label="{_text(name)}" viewBox="0 0 {width} {height}">'
            f"{shapes}</svg><figcaption>{_text(caption)}</figcaption></figure>"
        )

    def encoded(self) -> bytes:
        head = [
            f'{_OPENING}<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width,initial-scale=1">',
            f"<title>{self._title}</title><style>{_STYLE}</style></head><body>",
        ]
        return "\n".join([*head, *self._parts, "</body></html>\n"]).encode()

    def fragment(self) -> str:
        """For a notebook, whose own look the style must leave alone."""
        style = ".turncast{" + _STYLE.replace("body{", "&{", 1) + "}"
        return "\n".join([f'<div class="turncast"><style>{style}</style>', *self._parts, "</div>"])


def is_our_page(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING.encode()


def csv_bytes(rows: Sequence[dict[str, object]]) -> bytes:
    """The first row's keys are the header. None is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    return text.getvalue().encode()


def replace_file(path: Path, data: bytes) -> None:
    """A reader sees the old contents or the new, however this process ends."""
    draft = path.with_name(f".{path.name[:100]}.{os.getpid()}.part")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def _text(text: str) -> str:
    return html.escape(printable(text))


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = printable(value)
    # A spreadsheet evaluates a cell that opens with one of these, quoted or not.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
