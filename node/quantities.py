"""Rates, times, sizes, probabilities and addresses, read as people type them and written back.

Flags, scenario files and traces all come through here. An error's message starts with the value, so that
a caller can put "geo.toml: delay = " in front of it. Arithmetic is exact: "0.1 s" is 100,000,000 ns.
"""

import re
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

Typed = str | int | float

MAX_RATE = 10**12
MAX_TIME = 30 * 86_400 * 10**9
MAX_SIZE = 2**60

_MAX_CHARACTERS = 100
_MAX_EXPONENT = 400  # beyond every float, and small enough for 10**exponent to be instant
_LOOK_ALIKES = str.maketrans("\u00a0\u2009\u202f\u3000\t\u2212\u2019\u03bc\u00b5", "     -'uu") | {
    wide: wide - 0xFEE0
    for wide in range(0xFF01, 0xFF5F)  # the full-width forms of East Asian keyboards
}
_QUANTITY = re.compile(r"([+-]?)([.,]?[0-9](?:[0-9.,]|[ _'](?=[0-9]))*)(?:[eE]([+-]?[0-9]+))? *(.*)", re.S)
_DATA_UNIT = re.compile(r"([kmgt]i?|kilo|mega|giga|tera)?(bits?|bytes?|octets?|b)?", re.I)
_PER_SECOND = re.compile(r"(?:/|p|per)(?:s|sec|second)$", re.I)
_BAUD = re.compile(r"(?:bauds?|bd)$", re.I)
_NANOSECONDS = {
    name: scale
    for scale, names in (
        (1, "ns nsec nanosecond"),
        (10**3, "us usec microsecond"),
        (10**6, "ms msec millisecond"),
        (10**9, "s sec second"),
        (60 * 10**9, "min minute"),
        (3_600 * 10**9, "h hr hour"),
        (86_400 * 10**9, "d day"),
    )
    for singular in names.split()
    for name in ((singular, singular + "s") if len(singular) > 2 else (singular,))
}
_SWITCH = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


def printable(text: str) -> str:
    """The text with control characters escaped, so that it is one line and cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shown(value: Typed) -> str:
    """A value as a message quotes it: short, on one line, and in quotes unless it is a plain number."""
    text = str(value).strip()
    text = printable(text if len(text) <= 60 else text[:57] + "...")
    return text if re.fullmatch(r"[+-]?[0-9.]+(?:[eE][+-]?[0-9]+)?", text) else f'"{text}"'


def parse_rate(value: Typed) -> int:
    """Bit/s. A bare number is bit/s; "Mbps" and "mbps" are megabits, and "MB/s" is megabytes.

    A baud is one bit a second, as on serial lines and packet radio.
    """
    example = '"1.5 Mbit/s"'
    number, unit = _split(value, example)
    unit = _BAUD.sub("bit/s", unit)
    # In "MBPS" the capital B says nothing, since every letter is one.
    scale = _bits_in(_PER_SECOND.sub("", unit.lower() if unit.endswith("PS") else unit), bare=1)
    if scale is None:
        raise ValueError(f'{shown(value)} is not a rate. Write it like {example}, "9600 bps" or "2 MB/s".')
    if not 1 <= number * scale <= MAX_RATE:
        raise ValueError(f"{shown(value)} is out of range. A rate is 1 bit/s to {format_rate(MAX_RATE)}.")
    if not unit and number.denominator != 1 and number < 1000:
        raise _without_unit(value, "kbit/s", "Mbit/s")
    return round(number * scale)


def parse_time(value: Typed) -> int:
    """Nanoseconds. Only 0 may go without a unit."""
    number, unit = _split(value, '"125 ms"')
    if not unit and number:
        raise _without_unit(value, "ms", "s")
    scale = _NANOSECONDS.get(unit.lower() or "s")
    if scale is None:
        raise ValueError(f'{shown(value)} is not a time. Write it like "125 ms", in ns, us, ms, s, min or h.')
    if number * scale > MAX_TIME:
        raise ValueError(f"{shown(value)} is above the limit of 30 days.")
    return round(number * scale)


def parse_bits(value: Typed) -> int:
    """A size in bits, which need not fill whole bytes. The unit is required, except for 0."""
    number, unit = _split(value, '"80 bit"')
    if not unit and number:
        raise _without_unit(value, "bit", "B")
    bits = _size_in_bits(value)
    if bits.denominator != 1:
        raise ValueError(f"{shown(value)} is not a whole number of bits.")
    return int(bits)


def parse_size(value: Typed) -> int:
    """Bytes. A bare number is bytes; kB is 1,000 of them and KiB is 1,024."""
    size = _size_in_bits(value) / 8
    if size.denominator != 1 and size < 2**16:
        raise ValueError(f'{shown(value)} is not whole bytes. Write "{int(size)} B" or "{int(size) + 1} B".')
    return round(size)  # "2.3 MiB" is a rough size, and not a request for a part of a byte


def parse_probability(value: Typed) -> float:
    """A probability from 0 to 1 inclusive, written as 0.1 or "10%"."""
    number, unit = _split(value, '0.1 or "10%"')
    if unit.lower() in ("%", "percent", "pct"):
        if number > 100:
            raise ValueError(f"{shown(value)} is above 100%.")
        return float(number / 100)
    if unit:
        raise ValueError(f'{shown(value)} is not a probability. Write it like 0.1 or "10%".')
    if number > 100:
        raise ValueError(f'{shown(value)} is above 1. Write a probability like 0.1 or "10%".')
    if number > 1:
        percent, share = f"{float(number):g}", f"{float(number / 100):g}"
        raise ValueError(f'{shown(value)} is above 1. For {percent} per cent, write {share} or "{percent}%".')
    return float(number)


def parse_count(value: Typed, low: int, high: int) -> int:
    """A whole number from `low` to `high`."""
    number, unit = _split(value, str(max(low, min(high, 2))), whole=True)
    if unit or number.denominator != 1:
        raise ValueError(f"{shown(value)} is not a whole number.")
    if not low <= number <= high:
        raise ValueError(f"{shown(value)} is out of range. The limits are {low:,} and {high:,}.")
    return int(number)


def parse_factor(value: Typed, low: float, high: float) -> float:
    """A plain multiplier from `low` to `high`, such as 0.5 or "10x"."""
    number, unit = _split(value, "0.5 or 10")
    if unit.lower() not in ("", "x", "×"):
        raise ValueError(f"{shown(value)} is not a plain number. Write it like 0.5 or 10.")
    if number > high or float(number) < low:
        raise ValueError(f"{shown(value)} is out of range. The limits are {low:g} and {high:,.0f}.")
    return float(number)


def parse_switch(value: Typed) -> bool:
    """True or false, also as yes/no, on/off or 1/0."""
    try:
        return _SWITCH[str(value).strip().lower()]
    except KeyError:
        raise ValueError(f"{shown(value)} is neither true nor false.") from None


def parse_address(text: str) -> tuple[str, int]:
    """HOST:PORT, with an IPv6 address in brackets. Port 0 stands for any free port."""
    match = re.fullmatch(r"(?:\[([0-9A-Za-z:.%_-]+)\]|([\w.-]{1,253})):([0-9]{1,9})", text.strip())
    if match is None:
        raise ValueError(f"{shown(text)} is not HOST:PORT. Write it like 127.0.0.1:9000 or [::1]:9000.")
    host, port = match[1] or match[2], int(match[3])
    if port > 65_535:
        raise ValueError(f"{shown(text)} has a port above 65535.")
    if not all(0 < len(label) < 64 for label in host.removesuffix(".").split(".")):
        raise ValueError(f"{shown(text)} has a host name with an empty or overlong part.")
    return host, port


def format_rate(rate: float, *, exact: bool = False) -> str:
    """Like "1.5 Mbit/s". Every format_* rounds for reading, unless `exact` asks for text that parses back."""
    return _scaled(rate, ("bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s"), exact)


def format_time(nanoseconds: float, *, exact: bool = False) -> str:
    """Like "125 ms"."""
    return _scaled(nanoseconds, ("ns", "us", "ms", "s"), exact) if nanoseconds else "0 ms"


def format_size(size: float, *, exact: bool = False) -> str:
    """Like "1250 B" or "2.097 MB"."""
    return (
        f"{round(size)} B" if exact or size < 10**5 else _scaled(size, ("B", "kB", "MB", "GB", "TB"), False)
    )


def format_probability(probability: float, *, exact: bool = False) -> str:
    """Like "10%"."""
    percent = f"{probability * 100:.4g}%"
    if exact and parse_probability(percent) != probability:
        return f"{Decimal(repr(probability)).scaleb(2):g}%"
    return percent


def format_address(address: tuple[str, int]) -> str:
    """Like "127.0.0.1:9000" or "[::1]:9000"."""
    host, port = address[:2]  # the socket module's IPv6 addresses have two more items
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _scaled(amount: float, units: Sequence[str], exact: bool) -> str:
    if not exact:
        amount = float(f"{amount:.4g}")
    step = sum(abs(amount) >= 1000**power for power in range(1, len(units)))
    if exact:
        whole, rest = divmod(round(amount), 1000**step)
        return f"{whole}.{rest:0{3 * step}}".rstrip("0").rstrip(".") + f" {units[step]}"
    return f"{amount / 1000**step:.10g} {units[step]}"


def _without_unit(value: Typed, *units: str) -> ValueError:
    spellings = " or ".join(shown(f"{str(value).strip()} {unit}") for unit in units)
    return ValueError(f"{shown(value)} has no unit. Write {spellings}.")


def _size_in_bits(value: Typed) -> Fraction:
    number, unit = _split(value, '"1250 B"')
    scale = _bits_in(unit, bare=8)
    if scale is None:
        raise ValueError(f'{shown(value)} is not a size. Write it like "1250 B", "10000 bit" or "2 MiB".')
    if unit.endswith("b"):
        # tc reads "kb" as kilobytes, and data sheets as kilobits.
        stem = str(value).strip()[:-1]
        raise ValueError(f'{shown(value)} may mean bits or bytes. Write "{stem}bit" or "{stem}B".')
    if number * scale > 8 * MAX_SIZE:
        raise ValueError(f"{shown(value)} is too large for a size.")
    return number * scale


def _bits_in(unit: str, *, bare: int) -> int | None:
    """How many bits one `unit` holds; `bare` is what a prefix alone, or nothing, multiplies."""
    match = _DATA_UNIT.fullmatch(unit) if unit.isascii() else None
    if match is None:
        return None
    prefix, base = (match[1] or "").lower(), match[2]
    power = " kmgt".index(prefix[:1])
    scale: int = (1024 if len(prefix) == 2 else 1000) ** power
    if base is None:
        return scale * bare
    return scale if base == "b" or base.lower().startswith("bit") else scale * 8


def _split(value: Typed, example: str, *, whole: bool = False) -> tuple[Fraction, str]:
    """The number, and the unit after it without its spaces."""
    text = str(value).translate(_LOOK_ALIKES).strip()
    match = _QUANTITY.fullmatch(text) if len(text) <= _MAX_CHARACTERS else None
    if match is None:
        raise ValueError(f"{shown(value)} is not a number. Write it like {example}.")
    sign, digits, exponent, unit = match.groups()
    # Nobody writes a count with three decimals, so there "1,000" is a thousand.
    if not whole and re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", digits):
        joined = text.replace(",", "", 1)
        pointed = text.replace(digits, digits.replace(",", ".").rstrip("0").rstrip("."), 1)
        raise ValueError(
            f"{shown(value)} is ambiguous: the comma may mark thousands or decimals. "
            f"Write {shown(joined)} or {shown(pointed)}."
        )
    if whole and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", digits):
        raise ValueError(f"{shown(value)} is ambiguous: the point may mark thousands. Write digits only.")
    number = _decimal(digits, grouped=whole)
    if number is None:
        raise ValueError(f"{shown(value)} has its digits grouped oddly. Write it like {example}.")
    if abs(int(exponent or 0)) > _MAX_EXPONENT:
        raise ValueError(f"{shown(value)} has an exponent that is out of range.")
    if sign == "-" and number:
        raise ValueError(f"{shown(value)} is negative.")
    return number * Fraction(10) ** int(exponent or 0), unit.replace(" ", "")


def _decimal(digits: str, *, grouped: bool) -> Fraction | None:
    """Digits with a decimal point or comma, and perhaps a mark between thousands."""
    digits = digits.replace("_", "")
    plain = re.fullmatch(r"(?P<whole>[0-9]*)(?:[.,](?P<part>[0-9]*))?", digits)
    marked = re.fullmatch(
        r"(?P<whole>[1-9][0-9]{0,2}([ ',.])[0-9]{3}(?:\2[0-9]{3})*)(?:(?!\2)[.,](?P<part>[0-9]+))?", digits
    )
    match = (marked or plain) if grouped else (plain or marked)
    if match is None:
        return None
    part = match["part"] or ""
    return Fraction(int(re.sub(r"\D", "", match["whole"]) + part), 10 ** len(part))
