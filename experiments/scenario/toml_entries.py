"""A scenario file's text as a flat list of entries, forgiving what people do to TOML."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

from turncast.experiments.scenario.key_values import Entry
from turncast.experiments.scenario.keys import KEYS, normal_name
from turncast.node.quantities import shown

FORMAT_VERSION = 1
MAX_SCENARIO_BYTES = 2**20  # without its [traces] table
_MAX_NESTINGS = 100_000  # each may open a table, which costs tomllib a kilobyte
TRACES_TABLE = "\n[traces]\n"
TABLES = "The only tables are [receiver.K], with K from 1, [link.A-B] and [link.A-to-B]."

# Word processors curl the quotes around a value and harden the spaces.
_CURLED = re.compile(r"(?<=[=\[,\s])[“”„‘’]([^“”„‘’\"]*)[“”‘’](?=\s*(?:[,\]#]|$))")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w .\t-]{0,80})=(.*)")
_LINK_HEADER = re.compile(
    r"""\[\s*+link[\s.]++([^\]"'.\\]++)\]""", re.I
)  # its name may hold spaces or a dash
# tomllib takes time and memory that grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){16}""")


def split_traces(text: str) -> tuple[str, dict[str, str]]:
    """The text without its closing [traces] table, and that table, which is too bulky for tomllib."""
    text, _, table = text.partition(TRACES_TABLE)
    if len(text) > MAX_SCENARIO_BYTES:
        raise ValueError("this is larger than the limit of 1 MiB for a scenario.")
    traces = {}
    for count, line in enumerate(re.finditer(r"\S.*", table)):
        entry = re.fullmatch(r'"([^"]+)" = "([-0-9a-z_,./ ]+)"\s*', line[0])
        if entry is None or count > MAX_SCENARIO_BYTES // 20:
            raise ValueError(
                f"{shown(line[0][:100])} is not a trace. Move it above [traces], which comes last."
            )
        traces[entry[1]] = entry[2]
    return text, traces


def read_entries(text: str) -> list[tuple[str, Entry]]:
    """Every (name, text) in the file, where the name is like "loss" or "receiver.2.loss".

    A link's table also has an entry of its own, such as ("link.1-2", ""), before those of its keys.
    """
    if _DEEP_KEY.search(text):
        raise ValueError("a name has too many dotted parts. The deepest are receiver.K.KEY and link.A-B.KEY.")
    if sum(map(text.count, ".[{")) > _MAX_NESTINGS:
        raise ValueError("this has too many tables, or is nested too deeply.")
    lines = text.split("\n")
    try:
        # Numbers stay text, so that the one reader for quantities sees what was typed.
        document = tomllib.loads("\n".join(_tidied(lines)), parse_float=str)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_explained(error, lines)) from None
    except (RecursionError, ValueError):
        raise ValueError("a value is nested too deeply, or is too long a number.") from None
    entries = []
    for name, entry in _flattened(document, ""):
        if normal_name(name) != "version":
            entries.append((name, entry))
        elif entry != str(FORMAT_VERSION):
            raise ValueError(
                f"version = {shown(str(entry))} is a scenario format that this turncast does not know. "
                f"It reads version {FORMAT_VERSION}."
            )
    if not document:
        raise ValueError('this holds no keys. Write lines like rate = "1.5 Mbit/s".')
    return entries


def line_of(text: str, table: str) -> str:
    """The start of a message that names the line at which a link's table, such as "link.1-2", begins."""
    name = re.escape(table.partition(".")[2])
    found = re.search(
        rf"""^[^#\n]*?(?<![\w-])(?:link\W+{name}["'\s]*[\].=]|{name}["'\s]*[.=])""", text, re.I | re.M
    )
    return f"line {text.count(chr(10), 0, found.start()) + 1}: " if found else ""


def line_of_key(text: str, name: str) -> str:
    """The same for a top-level key."""
    for number, line in enumerate(text.split("\n"), 1):
        if (assignment := _ASSIGNMENT.fullmatch(line.strip())) and normal_name(assignment[1]) == name:
            return f"line {number}: "
    return ""


def _tidied(lines: list[str]) -> Iterator[str]:
    """The lines as TOML, one for one."""
    first = True
    for line in lines:
        line = line.replace("\u00a0", " ").strip()
        if not line or line.startswith("#"):
            yield ""
            continue
        if first and _is_title(line):
            line = ""
        first = False
        line = _CURLED.sub(r'"\1"', line)
        if header := _LINK_HEADER.match(line):
            line = f'[link."{header[1].strip()}"]{line[header.end() :]}'
        if assignment := _ASSIGNMENT.fullmatch(line):
            name, value = assignment[1].strip(), assignment[2].strip()
            if value and value[0] not in "\"'[{#":
                value = value.partition("#")[0].strip().replace("\\", "\\\\").replace('"', '\\"')
                value = f'"{value}"'
            elif re.match(r'"(?:trace|table):(?![^"]*\\[\\"])[^"\']*"', value):
                value = value.replace('"', "'", 2)  # in a Windows path, \t is not a tab
            line = re.sub(r"(?<=\w)[ \t]+(?=\w)", "_", name) + " = " + value
        yield line


def _is_title(line: str) -> bool:
    if "=" in line or line[0] in "[{":
        return False
    # "loss: 10%" and "delay 5 ms" are settings that lack their "=", and must not vanish as a title.
    name, rest = re.split(r"(?=[:\d\"']|$)", line[:200], maxsplit=1)
    words = name.split()
    return not (
        (rest and normal_name(name) in KEYS.keys() - {"title"})
        or (len(words) == 2 and normal_name(words[0]) in KEYS and words[0].islower())
    )


def _explained(error: tomllib.TOMLDecodeError, lines: list[str]) -> str:
    reason, _, place = str(error).partition(" (at ")
    found = re.match(r"line ([0-9]+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    if "overwrite" in reason or "twice" in reason:
        return f"line {number}, {shown(lines[number - 1])}, repeats an earlier key or table. Keep one."
    return (
        f"line {number}, {shown(lines[number - 1])}, is not TOML ({reason[:80]}). "
        'Write lines like delay = "125 ms".'
    )


def _flattened(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Entry]]:
    for key, value in table.items():
        name = prefix + key
        if not isinstance(value, dict):
            yield (
                name,
                [_text(name, item) for item in value] if isinstance(value, list) else _text(name, value),
            )
        elif name.count(".") < 2 and (kind := normal_name(name.partition(".")[0])) in ("receiver", "link"):
            if kind == "link" and ("." in name or not value):
                yield name, ""  # a link exists even if its table is empty
            yield from _flattened(value, name + ".")
        else:
            raise ValueError(f"{shown(name)} cannot be a table. {TABLES}")


def _text(name: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise ValueError(f"{shown(name)} holds tables or lists in a list. {TABLES}")
    if isinstance(value, int) and value.bit_length() > 128:
        raise ValueError(f"{shown(name)} holds too long a number.")
    return str(value)
