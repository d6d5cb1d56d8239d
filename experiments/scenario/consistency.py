"""Combinations of scenario keys that make no sense, although each value alone is fine."""

import bisect
import math

from turncast.channel import BitErrors
from turncast.channel.live.envelope import MAX_FRAME  # UDP's limit, less the emulator's envelope
from turncast.channel.settings import MAX_CLUSTER, MAX_LINKS
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.modems import check_modems
from turncast.experiments.scenario.schedule import schedule
from turncast.model.lora import MAX_FRAME as MAX_LORA_FRAME
from turncast.node.quantities import format_time
from turncast.node.settings import FILE_FIELDS, MAX_BLOCK_BYTES, Geometry
from turncast.node.wire.frames import NO_FINGERPRINT, Parameters
from turncast.node.wire.version1 import Wire, block_sizes


def frame_sizes(scenario: Scenario) -> tuple[int, int]:
    """The bytes in a data frame and in an ACK; in the file protocol, an ACK that reports on one block, both
    in version 1 of the wire format, whose frames are the longer."""
    return _sizes(scenario, min(scenario.payload, MAX_BLOCK_BYTES // scenario.block_packets))


def check_scenario(scenario: Scenario, *, stations: bool = True) -> None:
    """Raise a ValueError that says what does not fit, and what would. Other programs are no `stations`."""
    if scenario.receiver_keys and (last := scenario.receiver_keys[-1][0]) > scenario.receivers:
        raise ValueError(
            f"there is a table [receiver.{last}], but receivers = {scenario.receivers}. "
            f"Give at least {last} receivers, or remove the table."
        )
    if not scenario.is_star:
        _check_network(scenario)
    _check_protocol(scenario)
    _check_sizes(scenario)
    if stations and scenario.block_protocol:
        _check_mtu(scenario)
        _check_max_burst(scenario)
    _check_modems(scenario, stations and not scenario.own_protocol)
    if scenario.side:
        _check_side(scenario)
    for link in {id(link): link for link in (*scenario.links, *scenario.network.values())}.values():
        for name, loss in (
            ("loss", link.loss),
            ("ack_loss", link.ack_loss),
            ("side_loss", scenario.side_loss),
            ("common_loss", scenario.common_loss),
        ):
            if isinstance(loss, BitErrors) and loss.mean > 1 - 1e-6:
                raise ValueError(
                    f'{name} = "ber {loss.rate:g}" spoils every frame of {loss.typical_size} B. '
                    "Give a lower bit error rate, or smaller frames."
                )


def _check_network(scenario: Scenario) -> None:
    stations = scenario.receivers + 1
    is_mesh = scenario.topology == "mesh" and not scenario.link_keys
    if (count := stations * (stations - 1) if is_mesh else len(scenario.link_keys)) > MAX_LINKS:
        raise ValueError(
            f"this network has {count:,} links, counting each way, and the limit is {MAX_LINKS:,}. "
            f"Give a mesh at most {math.isqrt(MAX_LINKS) - 1} receivers, or list fewer links as [link.A-B]."
        )
    if scenario.ack_interference:
        raise ValueError(
            "ack_interference belongs to a star. Here the links say who disturbs whom, so set it to false."
        )
    for k, name, _ in scenario.receiver_keys:
        if scenario.link_keys or (0, k) not in scenario.network or name.startswith("ack_"):
            pair = f"{k}-to-0" if name.startswith("ack_") else f"0-{k}"
            raise ValueError(
                f"receiver.{k}.{name} has no place in this network, which is no star. "
                f"Give the link its own table, such as [link.{pair}] with {name.removeprefix('ack_')}."
            )


def _check_protocol(scenario: Scenario) -> None:
    if scenario.own_protocol:
        if scenario.side:
            raise ValueError("a protocol of your own has no side link. Give --side-rate none.")
        return
    if scenario.scheme != "coded" and not scenario.block_protocol:
        raise ValueError(f'scheme = "{scenario.scheme}" sends one block a turn. Set blocks_per_turn = 1.')
    if not scenario.block_protocol and scenario.field_bits not in FILE_FIELDS:
        raise ValueError(
            f"field_bits = {scenario.field_bits} needs blocks_per_turn = 1. With more, use 1, 8, 16 or 20."
        )
    if scenario.wire == 2 and scenario.block_protocol:
        raise ValueError('wire = 2 needs many blocks a turn. Set blocks_per_turn = "auto", or wire = 1.')
    if scenario.own_policy and not scenario.block_protocol:
        raise ValueError(
            "a policy of your own sizes the bursts of one block a turn. Set blocks_per_turn = 1."
        )
    if isinstance(scenario.policy, str):
        return
    if not scenario.block_protocol:
        raise ValueError(
            'policy lists bursts for one block a turn. Set blocks_per_turn = 1, or write "adaptive".'
        )
    if len(scenario.policy) != scenario.block_packets:
        raise ValueError(
            f"policy lists {len(scenario.policy)} bursts, but block_packets = {scenario.block_packets}. "
            f"Give one for each need from 1 to {scenario.block_packets}."
        )


def _check_sizes(scenario: Scenario) -> None:
    packets, payload = scenario.block_packets, scenario.payload
    within_block = min(payload, MAX_BLOCK_BYTES // packets)
    fits = bisect.bisect_right(
        range(1, within_block + 1), MAX_FRAME, key=lambda size: _sizes(scenario, size)[0]
    )
    if payload > within_block:
        fault = (
            f"block_packets = {packets} with payload = {payload} B is above the limit of 16 MiB for a block"
        )
    elif payload > fits:
        fault = f"payload = {payload} B makes frames of {frame_sizes(scenario)[0]} B, too large for UDP"
    else:
        return
    raise ValueError(f"{fault}. A payload of {fits} B fits.")


def _check_mtu(scenario: Scenario) -> None:
    mtu, least = scenario.mtu, max(frame_sizes(scenario))
    if mtu is None or least <= mtu:
        return
    fits = bisect.bisect_right(range(1, scenario.payload), mtu, key=lambda size: max(_sizes(scenario, size)))
    if scenario.lora and mtu + scenario.overhead == MAX_LORA_FRAME:
        limit = f'lora = "{scenario.lora}" limits the size of frames: mtu = {mtu} B'
        remedy = f"a payload of at most {fits} B" if fits else "a smaller block_packets"
    else:
        limit = f"mtu = {mtu} B"
        remedy = f"an mtu of at least {least} B" + f", or a payload of at most {fits} B" * (fits > 0)
    raise ValueError(
        f"{limit} is below the {least} B frames of one block a turn. Give {remedy}, "
        'or let the sender choose with blocks_per_turn = "auto".'
    )


def _check_max_burst(scenario: Scenario) -> None:
    """A coded burst can be cut to any length. An uncoded one must have room for the whole block."""
    if scenario.max_burst is None:
        return
    if scenario.scheme == "round-robin" and scenario.duplex == "full":
        raise ValueError(
            'round robin in full duplex never pauses. Leave out max_burst, or set duplex = "half".'
        )
    coded = scenario.scheme == "coded"
    least = schedule(scenario).packet * (1 if coded else scenario.block_packets)
    if scenario.max_burst < least:
        raise ValueError(
            f"max_burst = {format_time(scenario.max_burst, exact=True)} is shorter than "
            f"{'one frame' if coded else 'an uncoded block'}. Give at least {format_time(least, exact=True)}."
        )


def _check_modems(scenario: Scenario, stations: bool) -> None:
    for name in ("ack_rate", "rate_changes", "ack_rate_changes") if scenario.lora else ():
        if scenario.value(name):
            raise ValueError(f'lora = "{scenario.lora}" gives every airtime. Leave out {name}, or lora.')
    data, ack = (min(size, scenario.mtu or size) for size in frame_sizes(scenario))
    check_modems(
        scenario, data if stations and not scenario.choose else scenario.mtu, ack if stations else None
    )
    continuous = scenario.scheme == "round-robin" and scenario.duplex == "full"
    if stations and continuous and scenario.access == "csma":
        raise ValueError(
            'access = "csma" lets nobody answer round robin in full duplex, which never pauses. '
            'Set duplex = "half".'
        )


def _check_side(scenario: Scenario) -> None:
    if scenario.scheme != "coded":
        raise ValueError(
            f'scheme = "{scenario.scheme}" is uncoded, and neighbours recode. Leave out side_rate.'
        )
    if scenario.receivers > MAX_CLUSTER:
        raise ValueError(
            f"receivers = {scenario.receivers} is too many for a side link. Give at most {MAX_CLUSTER}, "
            "or leave out side_rate."
        )


def _sizes(scenario: Scenario, payload: int) -> tuple[int, int]:
    geometry = Geometry(scenario.block_packets, payload, scenario.field_bits)
    if scenario.block_protocol:
        return block_sizes(geometry, scenario.scheme)
    return Wire().data_size(Parameters(NO_FINGERPRINT, None, geometry)), Wire().report_size(1)
