"""A trace's text as rows and columns, however pandas, R, numpy or a spreadsheet saved it.

The first rows show the separator, and which columns hold values. The data starts where they do. The row above
is the header if it has a cell for each column, and whatever stands above that is a title.
"""

import copy
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

from turncast.node.quantities import shown

MAX_CELLS = 4_000_000
TRUE = {"true", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "prawda", "истина"}
FALSE = {"false", "no", "falsch", "faux", "falso", "onwaar", "fałsz", "ложь"}
MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—"}

# A "#" starts a comment, but not in a spreadsheet's error cell, like #DIV/0!
COMMENT = re.compile(r"#(?![A-Z/0]{3,5}[!?]|N/A).*")

_SAMPLE = 200  # lines
_LONGEST_LINE = 10_000
_SEPARATORS = "\t;|, "  # a comma may be a decimal mark, and a space part of a cell, so they come last
_FILLED = re.compile(r"""[^\s,;|"]|^""$""")  # pandas writes "" for a row whose only cell is missing
_DECORATION = re.compile(r"[-=*+:|\s]{3,}|\"?sep=.\"?")
_VALUE = re.compile(r"[-+'$]?[.,]?[0-9][-+0-9.,:/_'’\seETZ]*(?:[a-zµ/%]{1,7})?", re.I)
_UNIT = re.compile(r"[(\[]?(?:[mnuµ]?s|sec|seconds|min|[kmg]?i?(?:bits?|b)(?:/s|ps)|%|-?)[)\]]?", re.I)
_SPACED_CELL = re.compile(r'"([^"]*)"|([0-9-]{10} [0-9]{2}:\S+|\S+(?: [(\[]\S+[)\]])?)')
_INDEX = {"", "#", "index", "idx", "i", "n", "no", "nr", "id", "row", "unnamed: 0"}
# What pandas, R and spreadsheets put above a column that has no name.
_PLACEHOLDER = re.compile(r"x?|(?:[xv]|column ?|col|unnamed: )?[0-9]+", re.I)
_LINK = re.compile(r"(?:(?:up|down)link|forward|back|return|reverse|receiver)(?:link|path)?[0-9]*")


class Table:
    """Columns are counted from 0 here, and from 1 in messages and choices."""

    def __init__(self, text: str) -> None:
        if re.match(r'[\s\[]*\{\s*"', text[:_LONGEST_LINE]):
            raise ValueError("this is JSON. Save the table as CSV.")
        self._text = text
        sample = list(itertools.islice(_lines(text), _SAMPLE))
        self.separator, self.width = _separator([line for _, line in sample])
        rows = [self._cells(line) for _, line in sample]
        first = _first_data_row(rows, self.width)
        self._start = sample[first][0] if first < len(sample) else 0
        self.sample = [row for row in rows[first:] if len(row) == self.width]
        self.ragged = len(self.sample) < len(rows) - first
        self.title = sample[first - 1][1] if first else ""
        self._headings = rows[:first] or self._commented_header()
        self.names = self._names()

    @cached_property
    def rows(self) -> list[tuple[int, list[str]]]:
        """Each row of data, after its line's number."""
        rows = []
        for number, line in _lines(self._text):
            if number < self._start or not self._start:
                continue
            cells = self._cells(line)
            if self.names and cells in self._headings:  # files that were joined repeat their header
                continue
            if any(cells[self.width :]):
                raise ValueError(f"line {number}, {shown(line)}, has more cells than the rows around it.")
            rows.append((number, cells + [""] * (self.width - len(cells))))
            if len(rows) * self.width > MAX_CELLS:
                raise ValueError(
                    f"a table may have {MAX_CELLS:,} cells. Use a shorter part, or fewer columns."
                )
        return rows

    @cached_property
    def columns(self) -> list[int]:
        """Those that are neither empty nor the row numbers that pandas and R add."""
        filled = [k for k in range(self.width) if self.name(k) or any(row[k] for row in self.sample)]
        if self.names and len(filled) > 1 and self.name(filled[0]).lower() in _INDEX:
            return filled[1:]
        return filled

    @property
    def unnamed(self) -> bool:
        """Whether nobody gave the columns a heading, so that a format's own convention holds."""
        return all(_PLACEHOLDER.fullmatch(self.name(k)) for k in self.columns)

    def keeping(self, rows: Iterable[int]) -> "Table":
        """The table with only these rows."""
        part = copy.copy(self)
        part.rows = [self.rows[row] for row in rows]
        return part

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        """What a choice may call this column."""
        name = self.name(column)
        usable = name.isprintable() and re.fullmatch(r"(?![0-9]+$)[^=,;\"']{1,40}", name)
        return name if usable and self.names.count(name) == 1 else str(column + 1)

    def listed(self, columns: Sequence[int]) -> str:
        *others, last = [shown(self.label(k)) for k in columns[:12]] + ["more"] * (len(columns) > 12) or [
            "none"
        ]
        return f"{', '.join(others)} and {last}" if others else last

    def find(self, choice: str) -> int:
        """The column with this name or number."""
        if not self.sample:
            raise ValueError("this table has no rows.")
        for spell in (str, words):
            found = [k for k, name in enumerate(self.names) if spell(name) == spell(choice) and spell(name)]
            if len(found) > 1:
                raise ValueError(f"{len(found)} columns are named {shown(choice)}. Give its number, from 1.")
            if found and not (choice.isdigit() and int(choice[:9]) <= self.width and int(choice[:9])):
                return found[0]
        if re.fullmatch("[0-9]{1,5}", choice) and 1 <= int(choice) <= self.width:
            return int(choice) - 1
        raise ValueError(f"there is no column {shown(choice)}. The columns are {self.listed(self.columns)}.")

    def cells(self, column: int) -> list[str]:
        if column and all(is_value(row[0]) for row in self.sample[:2]):
            for number, row in self.rows[-8:]:  # a total is not an entry
                if not is_value(row[0]) and (row[0].lower() not in MISSING or 0 not in self.columns):
                    raise ValueError(
                        f"line {number} starts with {shown(row[0])}, unlike the rows. Remove it."
                    )
        return [row[column] for _, row in self.rows]

    def place(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        number, cells = self.rows[row]
        held = shown(cells[column]) if cells[column] else "nothing"
        return f"line {number} has {held}" + f" in column {shown(self.label(column))}" * (self.width > 1)

    def _cells(self, line: str) -> list[str]:
        return _split(line, self.separator)

    def _commented_header(self) -> list[list[str]]:
        """numpy's savetxt and gnuplot put the header in a comment."""
        above = "\n".join(self._text[: _LONGEST_LINE * 10].split("\n")[: max(self._start - 1, 0)])
        line = above.rstrip().rpartition("\n")[2]
        alone = not any(cell for row in self.sample for cell in row[1:])
        if not line.startswith("#") or (alone and len(line[1:].split()) > 1):
            return []
        return [self._cells(line[1:].lstrip(" "))]

    def _names(self) -> list[str]:
        if not self._headings:
            return []
        names = self._headings[-1]
        if (
            len(self._headings) > 1
            and len(self._headings[-2]) == len(names)
            and all(map(_UNIT.fullmatch, names))
        ):
            names = [f"{name} {unit}".strip() for name, unit in zip(self._headings[-2], names, strict=True)]
        if self.width == 1:
            is_title = len(names[0].split()) > 2 or re.search(r"[=:]", names[0])
            return [] if is_title else names[:1]
        # R's write.table, and a printed data frame, give the row numbers no heading.
        numbers = [int(row[0]) for row in self.sample if re.fullmatch("[0-9]{1,9}", row[0])]
        numbered = len(set(numbers)) == len(self.sample) > 1 and numbers == sorted(numbers)
        if len(names) == self.width - 1 and numbered and (numbers[0] <= 1 or self.width > 2):
            return ["", *names]
        used = max((k + 1 for row in self.sample for k, cell in enumerate(row) if cell), default=0)
        if len(names) < used or any(names[self.width :]) or (used > 1 and not any(names[1:])):
            return []
        return (names + [""] * self.width)[: self.width]


class TraceFile:
    """A trace's text. It is parsed as a table at most once, however many of its columns are used."""

    def __init__(self, text: str) -> None:
        self.text = text

    @cached_property
    def table(self) -> Table:
        return Table(self.text)


def words(name: str) -> list[str]:
    """A heading's words in lower case, from "isLost", "is_lost" or R's "is.lost"."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower())


def names_a_link(name: str) -> bool:
    """Whether a heading tells only which link was measured, as "Downlink" and "receiver 2" do."""
    return bool(_LINK.fullmatch("".join(words(name))))


def is_value(cell: str) -> bool:
    """Whether this is a number, a quantity, a date or a truth value, and so no heading."""
    return bool(_VALUE.fullmatch(cell[:80])) or cell.lower() in TRUE or cell.lower() in FALSE - {"no"}


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that hold something, without comments. A line break between quotes is part of its cell."""
    lines = enumerate((match[1] for match in re.finditer(r"(.*)\n?", text)), 1)
    for number, line in lines:
        if number > 2 * MAX_CELLS:
            raise ValueError("this has too many lines. Use a shorter part.")
        if (
            '"' in line
            and line.count('"') % 2
            and re.search(r'(?:^|[\t;,])"(?:[^"]|"")*$', line[-_LONGEST_LINE:])
        ):
            for _, more in itertools.islice(lines, 20):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise ValueError(f"line {number} opens a quote that is never closed.")
        if "#" in line and not re.match(r"#[\t;,]", line):
            line = _uncommented(line)
        if _FILLED.search(line) and not _DECORATION.fullmatch(line):
            yield number, line[:_LONGEST_LINE]


def _uncommented(line: str) -> str:
    comment = COMMENT.search(line)
    if comment is None:
        return line
    before = line[: comment.start()]
    in_a_cell = before.count('"') % 2 or (re.search(r"[\t;,]", line[comment.start() :]) and before.strip())
    return line if in_a_cell and not before.strip().isdigit() else before


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [quoted or bare for quoted, bare in _SPACED_CELL.findall(line)]
    if not separator:
        return [line.strip().rstrip(",;").strip('"').strip()]
    if separator == "|":
        line = line.strip().removeprefix("|").removesuffix("|")
    cells: Iterable[str] = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
    )
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> tuple[str, int]:
    """What parts the cells, and how many a row has. Nothing parts those of a single column."""
    data = [line for line in lines if re.search(r"[0-9]", line)] or lines
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in data]
        # The last rows decide a tie, since the first may be titles.
        width, count = (Counter(map(len, reversed(rows))).most_common(1) or [(1, 0)])[0]
        if width > 1 and 2 * count >= len(rows) and any(any(map(is_value, row)) for row in rows[-count:]):
            # In "998", "999", "1,000" the comma marks thousands, and "547 kbit/s" is one cell.
            alone = next((row for row in rows if all(map(is_value, row))), [])
            spaced_unit = separator == " " and width == 2 and rows[-1][-1] and _UNIT.fullmatch(rows[-1][-1])
            if len(alone) != 1 and not spaced_unit:
                return separator, width
    return "", 1


def _first_data_row(rows: list[list[str]], width: int) -> int:
    full = [row for row in rows if len(row) == width]
    later = full[len(full) // 2 :]
    valued = [k for k in range(width) if 2 * sum(is_value(row[k]) for row in later) > len(later)]
    if not valued:  # only words, of which a heading is one that does not come again
        seen = Counter(tuple(row) for row in rows)
        return next(
            (at for at, row in enumerate(rows[:8]) if seen[tuple(row)] > 1 or _is_entry(row)), len(rows[:1])
        )

    def values(row: list[str]) -> list[bool]:
        return [k < len(row) and is_value(row[k]) for k in valued]

    def is_data(at: int) -> bool:
        """Below a header, a row is data even if its values are all missing and only its notes are left."""
        row, below_header = rows[at], at > 0 and len(rows[at - 1]) == len(rows[at]) == width
        return any(values(row)) or _is_entry([row[k] for k in valued] if below_header else row)

    first = next((at for at, row in enumerate(rows) if len(row) == width and all(values(row))), len(rows))
    if first + 1 < len(rows) and _numbers_its_columns(rows[first], rows[first + 1]):
        return first + 1
    # A spoilt first row must not pass for a header, and shift the whole trace.
    while first and is_data(first - 1):
        row = rows[first - 1]
        if len(row) != width and not all(map(is_value, filter(None, row))):
            break
        if first < len(rows) and _numbers_its_columns(row, rows[first]):
            break
        first -= 1
    return first


def _is_entry(row: list[str]) -> bool:
    return all(cell.lower() in MISSING | {"inf", "-inf"} or cell[:1] == "#" for cell in row)


def _numbers_its_columns(row: list[str], following: list[str]) -> bool:
    """pandas heads unnamed columns 0, 1, ..., which shows if there is an index or the data are words."""
    indexed = row[:1] == [""] and following[:1] == ["0"]
    in_words = all(cell.lower() in TRUE | FALSE for cell in following)
    return (indexed or in_words) and row[indexed:] == [str(k) for k in range(len(row) - indexed)]
