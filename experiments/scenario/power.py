"""The power that a radio draws, in watts, as people write it."""

import re
from decimal import Decimal

from turncast.node.quantities import parse_factor, shown

MAX_POWER = 1e6
_EXPONENTS = {"n": -9, "u": -6, "µ": -6, "μ": -6, "micro": -6, "m": -3, "milli": -3, "": 0, "k": 3, "kilo": 3}
_POWER = re.compile(rf"(.*?)\s*({'|'.join(_EXPONENTS)})(?:w|watts?)", re.I | re.S)


def parse_power(text: str) -> float:
    """Like "1.2 W" or "40 mW". A bare number is watts."""
    text = text.strip()
    written = _POWER.fullmatch(text[:200])
    number, prefix = written.groups() if written else (text, "")
    if prefix == "M":
        raise ValueError(f'{shown(text)} would be megawatts. For milliwatts, write "mW".')
    try:
        watts = float(Decimal(repr(parse_factor(number, 0, 1e18))).scaleb(_EXPONENTS[prefix.lower()]))
    except ValueError:
        raise ValueError(
            f'{shown(text)} is not a power. Give what the radio draws, like "1.2 W" or "40 mW".'
        ) from None
    if watts > MAX_POWER:
        raise ValueError(f"{shown(text)} is above the limit of {MAX_POWER:,.0f} W.")
    return watts


def format_power(watts: float) -> str:
    """Text that reads back exactly."""
    return f"{repr(float(watts)).removesuffix('.0')} W"
