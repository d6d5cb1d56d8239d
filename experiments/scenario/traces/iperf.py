"""The rates in iperf3's output: its text, `--json` or `--json-stream`.

Each interval's rate counts, summed over parallel streams. Summaries and omitted seconds do not.
"""

import json
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from turncast.experiments.scenario.traces.choices import NONE, Choices, advice
from turncast.node.quantities import shown

_HEAD = 100_000  # characters that show what a file is
_INTERVAL = re.compile(
    r"\[ *(?P<stream>[0-9]+|SUM)\](?:\[(?P<role>[TR]X)-[CS]\])?\s+"
    r"(?P<start>[0-9]+\.[0-9]+)- ?(?P<end>[0-9]+\.[0-9]+)\s+sec\s+[0-9.]+\s[KMGT]?Bytes\s+"
    r"(?P<rate>[0-9]+(?:\.[0-9]+)?)\s(?P<prefix>[KMGT]?)(?P<unit>bits|Bytes)/sec(?P<rest>.*)"
)
_JSON = re.compile(r'"(?:intervals|test_start|bits_per_second)"\s*:')
_LOST_DATAGRAMS = re.compile(r"([0-9]{1,15})/ *([0-9]{1,15}) +\(")
_TOLERATED_LOSS = 0.01  # of UDP datagrams, before what was sent no longer stands for what was carried


class Interval(NamedTuple):
    start: float  # seconds
    end: float
    rate: float  # bit/s


class _Report(NamedTuple):
    ways: dict[str, list[Interval]]  # under "TX" and "RX" with --bidir
    udp_senders: set[str]  # the ways in which these are a UDP sender's rates, which no link holds back
    udp_loss: float


def looks_like_iperf(text: str) -> bool:
    head = text[:_HEAD]
    return bool(_INTERVAL.search(head) or _JSON.search(head) or re.match(r"\s*iperf3: error", head))


def read_iperf(text: str, choices: Choices) -> list[Interval]:
    """The intervals of one test in one direction. `column=` chooses the direction, TX or RX."""
    if choices._replace(column="") != NONE:
        raise ValueError("iperf3's output tells its own times and units. Leave out every choice but column=.")
    report = _from_json(text) if _JSON.search(text[:_HEAD]) else _from_text(text)
    ways = {way: intervals for way, intervals in report.ways.items() if intervals}
    if not ways:
        raise ValueError("iperf3 reports no intervals here. Save a test that ran, without -i 0.")
    chosen = choices.column.upper()
    if chosen not in ("", "TX", "RX"):
        raise ValueError(f"iperf3 has no column {shown(choices.column)}. Its directions are TX and RX.")
    if len(ways) > 1 and not chosen:
        raise ValueError(
            "this test ran both ways. Choose what this host sent, TX, or what it received, RX, "
            + advice("column=RX")
        )
    way = chosen if len(ways) > 1 else next(iter(ways))
    if way in report.udp_senders and report.udp_loss > _TOLERATED_LOSS and not chosen:
        raise ValueError(
            f"these are the rates at which UDP was sent, and {report.udp_loss:.0%} of it was lost. Save the "
            f"receiving end's output, or run iperf3 with -R. To use them anyway, say so {advice('column=TX')}"
        )
    return _one_test([each for each in ways[way] if each.end > each.start])


def _one_test(intervals: list[Interval]) -> list[Interval]:
    """Some summaries bear no mark, and show only by spanning the whole test."""
    kept: list[Interval] = []
    for each in intervals:
        if not kept or each.start > kept[-1].start:
            kept.append(each)
        elif each.start > kept[0].start or each.end <= kept[-1].start or len(kept) == 1:
            raise ValueError("this holds more than one test of iperf3. Keep one.")
    return kept


def _from_text(text: str) -> _Report:
    text = text.partition("Server output:")[0]  # what --get-server-output appends
    streams: dict[str, list[Interval]] = {}
    sums: dict[str, list[Interval]] = {}
    udp_senders, udp_loss = set(), 0.0
    for line in _INTERVAL.finditer(text):
        way, rest = line["role"] or "", line["rest"]
        if re.search("sender|receiver|omitted", rest):
            if counts := _LOST_DATAGRAMS.search(rest):
                udp_loss = max(udp_loss, int(counts[1]) / max(int(counts[2]), 1))
            continue
        if re.fullmatch(r"\s*[0-9]+\s*", rest) and "Datagrams" in text[:_HEAD]:
            udp_senders.add(way)
        power = " KMGT".index(line["prefix"] or " ")
        scale = 1000**power if line["unit"] == "bits" else 8 * 1024**power
        interval = Interval(float(line["start"]), float(line["end"]), float(line["rate"]) * scale)
        (sums if line["stream"] == "SUM" else streams).setdefault(way, []).append(interval)
    return _Report(streams | sums, udp_senders, udp_loss)


def _from_json(text: str) -> _Report:
    report = _Report({}, set(), 0.0)
    try:
        for name, part in _json_parts(text):
            if name == "error" and not report.ways:
                raise ValueError(f"iperf3 failed with {shown(str(part))}. Save a test that ran.")
            if name == "end" and "sum" in part:
                report = report._replace(udp_loss=part["sum"].get("lost_percent", 0) / 100)
            if name == "interval":
                _add_interval(report, part)
    except json.JSONDecodeError as error:
        raise ValueError(f"line {error.lineno} is not JSON ({error.msg}). Save the test again.") from None
    except (KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise ValueError("this JSON is not as iperf3 writes it. Save the test again.") from None
    return report


def _add_interval(report: _Report, sums: dict[str, Any]) -> None:
    for total in (sums["sum"], sums.get("sum_bidir_reverse")):
        if total is None or total.get("omitted"):
            continue
        way = "TX" if total.get("sender", True) else "RX"
        if "packets" in total and "jitter_ms" not in total:
            report.udp_senders.add(way)
        interval = Interval(total["start"], total["end"], total["bits_per_second"])
        if not all(math.isfinite(number) and number >= 0 for number in interval):
            raise ValueError("an interval has a time or a rate that cannot be. Save the test again.")
        report.ways.setdefault(way, []).append(interval)


def _json_parts(text: str) -> Iterator[tuple[str, Any]]:
    """The events of --json-stream, to which a whole document of --json is reduced too."""
    decoder, brace, position = json.JSONDecoder(), re.compile(r"\{"), 0
    while opening := brace.search(text, position):
        document, position = decoder.raw_decode(text, opening.start())
        if "event" in document:
            yield document["event"], document["data"]
        else:
            yield from (("interval", each) for each in document["intervals"])
            yield from ((name, document[name]) for name in ("end", "error") if name in document)
