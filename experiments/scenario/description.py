"""A scenario in words, so that a misread value shows before a run is spent on it."""

from collections.abc import Iterable, Iterator
from typing import Any

from turncast.channel import (
    Bernoulli,
    BitErrors,
    Change,
    Csma,
    DelayTable,
    Fades,
    GilbertElliott,
    LossTable,
    LossTrace,
    RateTable,
    RateTrace,
    Tdma,
)
from turncast.experiments.scenario.definition import ONE_WAY_KEYS, Scenario
from turncast.experiments.scenario.key_values import value_text
from turncast.experiments.scenario.keys import KEYS
from turncast.experiments.scenario.link_tables import tables_of
from turncast.experiments.scenario.traces import Trace, describe_trace
from turncast.node.quantities import format_probability, format_rate, format_time

_MOST_RECEIVERS = 8
_MOST_ENTRIES = 4
_EXTRAS = ("ack_rate", "rate_changes", "ack_rate_changes", "turnaround", "overhead", "mtu", "queue")
_POWERS = ("transmit_power", "receive_power", "idle_power")
_SIDE = ("side_rate", "side_delay", "side_loss", "side_outages")
_SLOTS = ("persistence", "slot_time")
_RULES = ("guard", "timeout", "max_burst", "wire")
_ON_THE_FIRST_LINE = ("delay", "loss", "ack_loss")


def describe(scenario: Scenario, *, protocol: bool = True) -> list[str]:
    """A few lines: the link, what sets receivers apart, each trace, and (if asked) the protocol."""
    plain = Scenario()

    def unusual(names: Iterable[str]) -> list[tuple[str, Any]]:
        return [(name, scenario.value(name)) for name in names if scenario.value(name) != plain.value(name)]

    receivers = f"{scenario.receivers} receiver{'s' * (scenario.receivers > 1)}"
    rate = (
        f"{format_rate(scenario.rate)} on average"
        if scenario.rate_trace
        else format_rate(scenario.rate, exact=True)
    )
    if scenario.lora:
        rate = f"LoRa {scenario.lora} ({format_rate(scenario.rate)})"
    # Outside a star the top-level keys hold both ways, and those for the way back do nothing.
    idle = [] if scenario.is_star else [f"ack_{name}" for name in ONE_WAY_KEYS]
    first = _phrases((name, scenario.value(name)) for name in _ON_THE_FIRST_LINE if name not in idle)
    lines = [f"Link: {rate}, {scenario.duplex} duplex, {receivers}, {first}"]
    impairments = [name for name, key in KEYS.items() if key.per_link and name not in _ON_THE_FIRST_LINE]
    if extras := unusual(
        ["common_loss", *_EXTRAS, "ack_interference", *(k for k in impairments if k not in idle), *_POWERS]
    ):
        lines.append(f"Also: {_phrases(extras)}")
    if not scenario.is_star:
        lines += _network(scenario)
    if ignored := unusual(idle):
        lines.append(f"Outside a star, the top-level keys hold both ways. Of no effect: {_phrases(ignored)}")
    lines += _modems(scenario, unusual(_SLOTS))
    if scenario.side_rate is not None:
        lines.append(f"Side link: {_phrases(unusual(_SIDE)).replace('side ', '')}")
    elif ignored := unusual(_SIDE):
        lines.append(f"No side link, since side_rate is not set. Of no effect: {_phrases(ignored)}")
    tables: dict[int, list[tuple[str, Any]]] = {}
    for receiver, name, value in scenario.receiver_keys:
        tables.setdefault(receiver, []).append((name, value))
    lines += [f"Receiver {k}: {_phrases(own)}" for k, own in list(tables.items())[:_MOST_RECEIVERS]]
    if len(tables) > _MOST_RECEIVERS:
        lines.append(f"Receivers with values of their own: {len(tables) - _MOST_RECEIVERS} more")
    lines += dict.fromkeys(f"Trace {describe_trace(trace)}" for trace in _traces(scenario))
    if protocol:
        rules = unusual(["time_limit"] if scenario.own_protocol else _RULES)
        lines.append(", ".join(filter(None, (_protocol(scenario), _phrases(rules)))))
    if protocol and scenario.block_protocol and scenario.rates.lowest < scenario.rates.highest:
        lines.append(f"Every round is timed for the lowest rate, {format_rate(scenario.rates.lowest)}.")
    if clock := unusual(("timing", "speed")):
        lines.append(f"Clock: {_phrases(clock)}")
    return lines


def _network(scenario: Scenario) -> Iterator[str]:
    shape = "as its tables say" if scenario.link_keys else f"a {scenario.topology}"
    yield f"Network: {shape}, with {len(scenario.network):,} one-way links"
    tables = [(name, keys) for name, keys in tables_of(scenario.link_keys) if keys]
    for name, keys in tables[:_MOST_RECEIVERS]:
        yield f"Link {str(name).removeprefix('link.')}: {_phrases(keys)}"
    if len(tables) > _MOST_RECEIVERS:
        yield f"Links with values of their own: {len(tables) - _MOST_RECEIVERS:,} more"
    if far := scenario.out_of_range:
        more = f" and {len(far) - _MOST_RECEIVERS:,} more" * (len(far) > _MOST_RECEIVERS)
        named = ", ".join(map(str, far[:_MOST_RECEIVERS]))
        yield f"Receivers that have no link from the sender, or none to it: {named}{more}"


def _modems(scenario: Scenario, given: Iterable[tuple[str, Any]]) -> Iterator[str]:
    parts = []
    match rule := scenario.access_rule:
        case Csma():
            persistence = format_probability(rule.persistence)
            parts.append(f"CSMA with persistence {persistence} and slots of {format_time(rule.slot_time)}")
        case Tdma():
            idle = f"the last {format_time(rule.guard)}" if rule.guard else "none of it"
            parts.append(f"TDMA with slots of {format_time(rule.slot_time)} ({idle} idle)")
    if duty := scenario.duty_cycle:
        parts.append(f"at most {format_time(duty.budget)} on the air in any {format_time(duty.window)}")
    if parts:
        yield f"Modems: {', '.join(parts)}"
    used = {"none": (), "tdma": ("slot_time",), "csma": _SLOTS}[scenario.access]
    if ignored := [(name, value) for name, value in given if name not in used]:
        yield f"Of no effect with access {scenario.access}: {_phrases(ignored)}"


def _protocol(scenario: Scenario) -> str:
    if scenario.own_protocol:
        return f"Protocol: {scenario.own_protocol}, your own"
    blocks = f"blocks of {scenario.block_packets} x {scenario.payload} B"
    if scenario.choose:
        blocks += f" (or as the sender chooses {' and '.join(scenario.choose)})"
    if scenario.scheme != "coded":
        return f"Protocol: {scenario.scheme}, {blocks}"
    field = "GF(2)" if scenario.field_bits == 1 else f"GF(2^{scenario.field_bits})"
    if scenario.block_protocol:
        turn = f"one block a turn, {_phrases([('policy', scenario.policy)])}"
    else:
        turn = f"up to {scenario.blocks_per_turn}" if scenario.blocks_per_turn else "many"
        turn += " blocks a turn, adaptive bursts"
        if scenario.policy != "adaptive":
            turn += f" (policy {scenario.policy} applies only to one block a turn)"
    return f"Protocol: coded in {field}, {blocks}, {turn}"


def _traces(scenario: Scenario) -> Iterator[Trace]:
    seen = set()
    own = [*scenario.receiver_keys, *(entry for _, keys in scenario.link_keys for entry in keys)]
    for value in (*map(scenario.value, KEYS), *(entry[-1] for entry in own)):
        for item in value if isinstance(value, tuple) else (value,):
            trace = item.loss if isinstance(item, Change) else item
            if isinstance(trace, Trace) and id(trace) not in seen:
                seen.add(id(trace))
                yield trace


def _phrases(values: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(
        f"{name.replace('ack_', 'ACK ').replace('_', ' ')} {_phrase(KEYS[name].kind, value)}".strip()
        for name, value in values
    )


def _phrase(kind: str, value: Any) -> str:
    match value:
        case True:
            return ""
        case float() if kind == "factor":
            return f"{value:g}"
        case int() if kind == "time":
            return format_time(value, exact=True)
        case Bernoulli():
            return format_probability(value.mean)
        case GilbertElliott():
            stay = f"{1 / value.r:.3g} frames on average" if value.r else "for ever"
            return f"{format_probability(value.mean)} (in a bad state that lasts {stay})"
        case BitErrors():
            return (
                f"{format_probability(value.mean)} (bit error rate {value.rate:g} on {value.typical_size} B)"
            )
        case Fades():
            spells = f"{format_time(value.bad)} after good spells of {format_time(value.good)}"
            return f"{format_probability(value.mean)} (in fades of {spells}, on average)"
        case LossTrace():
            return f"{format_probability(value.mean)} (trace)"
        case LossTable():
            return f"{format_probability(value.mean)} on average over time"
        case DelayTable():
            return f"{format_time(value.mean)} on average"
        case RateTrace() | RateTable():
            return f"{format_rate(value.mean)} on average"
        case tuple():
            entries = [_phrase(kind, item) for item in value[: _MOST_ENTRIES + 1]]
            if len(value) > _MOST_ENTRIES + 1:
                entries[-1] = f"{len(value) - _MOST_ENTRIES} more"
            return f"[{', '.join(entries)}]" if entries else "none"
    return value_text(kind, value, lambda trace: trace.source)
