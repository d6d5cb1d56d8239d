"""The value of each scenario key: read from a flag's text or a file's entry, and written back."""

import itertools
import json
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from turncast.channel import (
    Bernoulli,
    BitErrors,
    Change,
    DelayTable,
    DutyCycle,
    Fades,
    GilbertElliott,
    LossTable,
    LossTrace,
    Outage,
    RateChange,
    RateTable,
    RateTrace,
)
from turncast.channel.loss import Loss
from turncast.channel.settings import MILLISECOND, SECOND
from turncast.experiments.scenario.burst_tables import load_table
from turncast.experiments.scenario.keys import Key, suggestion
from turncast.experiments.scenario.loss_models import parse_loss
from turncast.experiments.scenario.power import format_power, parse_power
from turncast.experiments.scenario.traces import Trace, TraceReader
from turncast.experiments.scenario.traces.choices import NONE, split_choices
from turncast.model.lora import Lora
from turncast.node import quantities
from turncast.node.quantities import (
    parse_count,
    parse_probability,
    parse_rate,
    parse_time,
    shown,
)
from turncast.node.settings import MAX_BLOCK_PACKETS, MAX_BURST, MAX_PAYLOAD, MAX_RECEIVERS

MAX_SCHEDULE = 10_000

MAX_BLOCKS_PER_TURN = 65_535

_COUNTS = {
    "receivers": (1, MAX_RECEIVERS),
    "block_packets": (1, MAX_BLOCK_PACKETS),
    "field_bits": (1, 32),
    "queue": (0, 1_000_000),
    "blocks_per_turn": (1, MAX_BLOCKS_PER_TURN),
    "wire": (1, 2),
}
_SIZES = {"payload": (1, MAX_PAYLOAD), "overhead": (0, 65_535), "mtu": (1, 65_535)}
_TIMES = {
    "turnaround": (0, 600 * SECOND),
    "guard": (0, 600 * SECOND),
    "timeout": (MILLISECOND, 10**6 * SECOND),
    "time_limit": (MILLISECOND, 10**9 * SECOND),
    "slot_time": (1_000, 3_600 * SECOND),
    "max_burst": (MILLISECOND // 10, 10**6 * SECOND),
}
# "auto" and "none" unset these.
_OPTIONAL = (
    *("timeout", "time_limit", "mtu", "max_burst", "wire", "side_rate"),
    *("lora", "slot_time", "duty_cycle"),
)
WORDS = {
    "policy": ("optimal", "optimal-fades", "worst-link", "combined", "adaptive"),
    "protocol": ("turncast",),
    "scheme": ("coded", "round-robin", "selective-repeat"),
    "access": ("none", "csma", "tdma"),
    "duplex": ("half", "full"),
    "topology": ("star", "mesh", "line"),
    "timing": ("exact", "strict"),
}
_SCHEDULES = {
    "outages": "2 s at 10 s",
    "losses": "40% at 10 s",
    "delays": "9 ms at 10 s",
    "rates": "500 kbit/s at 10 s",
}
# A comma between digits is a decimal mark.
_BETWEEN_ENTRIES = re.compile(r";|,(?![0-9])|(?<![0-9]),")

Entry = str | Sequence[str]
TraceNamer = Callable[[Trace], str]


@dataclass(frozen=True, slots=True)
class ValueReader:
    folder: Path  # what relative paths start from
    traces: TraceReader

    def read(self, key: Key, entry: Entry) -> Any:
        """The value, or a ValueError whose message starts with the faulty text."""
        if key.kind in _SCHEDULES:
            return self._schedule(key.kind, entry)
        if key.kind == "policy":
            return self._policy(entry)
        if not isinstance(entry, str):
            raise ValueError("[...] is a list. Give one value; a [receiver.K] table sets one link apart.")
        word = entry.strip().lower()
        if key.name in _OPTIONAL and word in ("auto", "none"):
            return None
        match key.kind:
            case "text":
                return quantities.printable(re.sub("[\u00a0\u202f\u3000]", " ", entry.strip()))[:200].rstrip()
            case "rate" if key.name == "side_rate":
                return parse_rate(entry)
            case "rate":
                return self._trace("rate", entry) or parse_rate(entry)
            case "loss":
                return self._lasting_loss(entry)
            case "time" if key.name in ("delay", "ack_delay"):
                return self._delay(entry)
            case "time":
                limits = _TIMES.get(key.name, (0, quantities.MAX_TIME))
                return _within(entry, parse_time(entry), *limits, quantities.format_time)
            case "protocol":
                return _own_name(entry) or _word(
                    entry, WORDS["protocol"], ", own:NAME. For code, give --protocol-from"
                )
            case "lora":
                return _lora(entry)
            case "duty":
                return _duty_cycle(entry)
            case "probability":
                return parse_probability(entry)
            case "size":
                return _within(entry, quantities.parse_size(entry), *_SIZES[key.name], quantities.format_size)
            case "blocks" if word == "auto":
                return None
            case "blocks" if not re.search("[0-9]", word):
                raise ValueError(f'{shown(entry)} is neither "auto" nor a number.')
            case "count" | "blocks":
                return parse_count(entry, *_COUNTS[key.name])
            case "power":
                return None if word in ("auto", "none") else parse_power(entry)
            case "switch":
                return quantities.parse_switch(entry)
            case "factor":
                return quantities.parse_factor(entry, 0.001, 1_000_000)
            case _:
                return _word(entry, WORDS[key.name])

    def _path(self, prefix: str, text: str) -> Path | None:
        kind, colon, name = text.partition(":")
        if not colon or kind.strip().lower() != prefix:
            return None
        if not name.strip() or "\0" in name:
            raise ValueError(f'{shown(text)} names no file. Write "{prefix}:FILE".')
        path = self.folder / os.path.expanduser(name.strip())
        if "\\" in name and not os.path.exists(path):  # the scenario was written on Windows
            return self.folder / name.strip().replace("\\", "/")
        return path

    def _trace(self, kind: str, text: str) -> Trace | None:
        """The trace that the text names, if it names one."""
        path, choices = self._path("trace", text), NONE
        if path is None:
            return None
        if not os.path.exists(path):  # a file's own name may look like a choice
            name, choices = split_choices(text, kind)
            path = self._path("trace", name) or path
        return self.traces.read(kind, path, choices)

    def _loss(self, text: str) -> Loss:
        trace = self._trace("loss", text)
        if isinstance(trace, LossTable) and len(trace.values) == 1:
            return Bernoulli(trace.values[0])
        return trace if isinstance(trace, LossTrace | LossTable) else parse_loss(text)

    def _delay(self, text: str) -> int | DelayTable:
        trace = self._trace("delay", text)
        if not isinstance(trace, DelayTable):
            return _within(text, parse_time(text), 0, quantities.MAX_TIME, quantities.format_time)
        return trace if len(trace.values) > 1 else trace.values[0]

    def _lasting_loss(self, text: str) -> Loss:
        loss = self._loss(text)
        if (loss.rate if isinstance(loss, BitErrors) else loss.mean) >= 1:
            hint = (
                'For one per cent, write 0.01 or "1%".'
                if text.strip() == "1"
                else "For a break, schedule an outage."
            )
            raise ValueError(f"{shown(text)} loses every frame, so nothing could ever arrive. {hint}")
        return loss

    def _policy(self, entry: Entry) -> str | tuple[int, ...]:
        if isinstance(entry, str):
            if path := self._path("table", entry):
                return load_table(path)
            if own := _own_name(entry):
                return own
            if re.match(r"[\s\[]*[-+0-9]", entry):
                entry = re.findall(r"[^\s,;\[\]]+", entry)
            else:
                return _word(entry, WORDS["policy"], ", a list of bursts or table:FILE")
        if len(entry) > MAX_BLOCK_PACKETS:
            raise ValueError(f"[...] has more than {MAX_BLOCK_PACKETS:,} bursts.")
        try:
            return tuple(parse_count(burst, 1, MAX_BURST) for burst in entry)
        except ValueError as error:
            raise ValueError(f"[...] has a burst that cannot be sent: {error}") from None

    def _schedule(self, kind: str, entry: Entry) -> tuple[Any, ...]:
        if isinstance(entry, str):
            entry = [] if entry.strip().lower() == "none" else _BETWEEN_ENTRIES.split(entry)
        if len(entry) > MAX_SCHEDULE:
            raise ValueError(f"[...] has more than {MAX_SCHEDULE:,} entries.")
        timed = sorted((self._timed(kind, text) for text in entry if text.strip()), key=lambda pair: pair[0])
        for (first, _), (second, _) in itertools.pairwise(timed):
            if first == second and kind != "outages":
                raise ValueError(f"[...] has two entries at {quantities.format_time(first)}. Keep one.")
        return tuple(item for _, item in timed)

    def _timed(self, kind: str, text: str) -> tuple[int, Outage | Change | RateChange]:
        parts = re.fullmatch(r"(.+)\s(at|by)\s(.+?)(?:\severy\s(.+))?", text[:5000].strip(), re.I)
        ramp = parts is not None and parts[2].lower() == "by"
        if parts is None or (ramp and kind != "delays") or (parts[4] and kind != "outages"):
            raise ValueError(f'{shown(text)} is not a scheduled entry. Write it like "{_SCHEDULES[kind]}".')
        try:
            value, at = parts[1], parse_time(parts[3])
            if kind == "outages":
                return at, Outage(at, parse_time(value), parse_time(parts[4]) if parts[4] else None)
            if kind == "losses":
                return at, Change(at, loss=self._loss(value))
            if kind == "delays":
                return at, Change(at, delay=parse_time(value), ramp=ramp)
            return at, RateChange(at, parse_rate(value))
        except ValueError as error:
            raise ValueError(f"{shown(text)}: {error}") from None


def _own_name(text: str) -> str | None:
    """The label of the user's own code. It is only a name, and nothing is ever loaded by it."""
    own = re.fullmatch(r"\s*own\s*:\s*(\S.{0,79}?)\s*", text, re.I)
    return f"own:{quantities.printable(own[1])}" if own else None


def _lora(text: str) -> Lora:
    try:
        return Lora.parse(text)
    except ValueError as error:
        raise ValueError(f"{shown(text)}: {error}") from None


def _duty_cycle(text: str) -> DutyCycle:
    share, *window = re.split(r"\s(?:of|in|per)\s", text[:200], maxsplit=1, flags=re.I)
    if share.strip() == "1":
        raise ValueError(f'{shown(text)} would be no limit. For one per cent, write "1%".')
    try:
        return DutyCycle(parse_probability(share), *map(parse_time, window))
    except ValueError as error:
        raise ValueError(f'{shown(text)} is not like "1%" or "10% of 10 min": {error}') from None


def _within(text: str, value: int, low: int, high: int, write: Callable[[int], str]) -> int:
    if not low <= value <= high:
        raise ValueError(f"{shown(text)} is out of range. The limits are {write(low)} and {write(high)}.")
    return value


def _word(text: str, words: Sequence[str], others: str = "") -> str:
    word = re.sub(r"[\s_-]+", "-", text.strip().lower()).removesuffix("-duplex")
    if word not in words:
        raise ValueError(
            f"{shown(text)} is not one of {', '.join(words)}{others}. {suggestion(word, words)}".strip()
        )
    return word


def write_value(key: Key, value: Any, name_trace: TraceNamer) -> str:
    """The value as TOML that reads back exactly."""
    if isinstance(value, bool):
        return str(value).lower()
    if key.kind == "factor":
        return repr(float(value)).removesuffix(".0")
    if key.kind in ("count", "blocks") and value is not None:
        return str(value)
    if key.kind == "policy" and not isinstance(value, str):
        return str(list(value))
    if key.kind in _SCHEDULES:
        return "[" + ", ".join(_quoted(value_text(key.kind, item, name_trace)) for item in value) + "]"
    return _quoted(value_text(key.kind, value, name_trace))


def value_text(kind: str, value: Any, name_trace: TraceNamer) -> str:
    """One value, or one entry of a schedule, as a person would type it."""

    def time(nanoseconds: int) -> str:
        return quantities.format_time(nanoseconds, exact=True)

    def share(probability: float) -> str:
        return quantities.format_probability(probability, exact=True)

    match value:
        case None:
            return "auto"
        case LossTrace() | LossTable() | DelayTable() | RateTrace() | RateTable():
            return f"trace:{name_trace(value)}"
        case Bernoulli():
            return share(value.probability)
        case BitErrors():
            return f"ber {value.rate!r}"
        case GilbertElliott():
            return "gemodel " + " ".join(map(share, (value.p, value.r, value.bad_loss, value.good_loss)))
        case Fades():
            return (
                f"fades {time(value.good)} {time(value.bad)} {share(value.bad_loss)} {share(value.good_loss)}"
            )
        case DutyCycle():
            return f"{share(value.share)} of {time(value.window)}"
        case Outage():
            every = f" every {time(value.period)}" if value.period else ""
            return f"{time(value.duration)} at {time(value.start)}{every}"
        case Change(delay=int(delay)):
            return f"{time(delay)} {'by' if value.ramp else 'at'} {time(value.at)}"
        case Change():
            return f"{value_text('loss', value.loss, name_trace)} at {time(value.at)}"
        case RateChange():
            return f"{value_text('rate', value.rate, name_trace)} at {time(value.at)}"
    if kind == "rate":
        return quantities.format_rate(value, exact=True)
    if kind == "power":
        return format_power(value)
    if kind == "size":
        return quantities.format_size(value, exact=True)
    return time(value) if kind == "time" else share(value) if kind == "probability" else str(value)


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)  # JSON's escapes are all TOML's too
