"""The scenario keys: their names, kinds and help. It imports little, because every flag is made from it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from turncast.node.quantities import shown

_ALWAYS_SAVED = {
    *("rate", "receivers", "delay", "loss", "ack_loss", "block_packets", "payload", "field_bits", "policy"),
    *("scheme", "duplex", "ack_interference", "blocks_per_turn", "turnaround", "guard", "timing", "speed"),
}


@dataclass(frozen=True, slots=True)
class Key:
    name: str
    kind: str  # selects the reader in values.py, and is the flag's placeholder
    help: str
    per_link: bool = (
        False  # a [receiver.K] table may override it, and a link's table too unless it is an ack_ key
    )

    @property
    def always_saved(self) -> bool:
        """Whether a saved scenario states it even at its default. The other keys default to no effect."""
        return self.name in _ALWAYS_SAVED


def _pair(name: str, kind: str, data: str, acks: str, *, per_link: bool = True) -> tuple[Key, Key]:
    return Key(name, kind, data, per_link), Key(f"ack_{name}", kind, acks, per_link)


KEYS = {
    key.name: key
    for key in (
        Key("title", "text", "A line that names the scenario."),
        *_pair(
            "rate",
            "rate",
            'The sender\'s rate (R): "1.5 Mbit/s", or trace:FILE (a table, iperf3 or Mahimahi).',
            "The receivers' rate, where it differs.",
            per_link=False,
        ),
        Key("lora", "lora", 'LoRa settings, in place of a rate: "SF9 125 kHz 4/5".'),
        Key("receivers", "count", "How many receivers (N)."),
        Key("topology", "word", "Who hears whom: star, mesh (all hear all) or line."),
        *_pair(
            "delay",
            "time",
            'One-way delay: "125 ms", or trace:FILE (ping or a table).',
            "The return delay, where it differs.",
        ),
        *_pair(
            "loss",
            "loss",
            'Loss of data frames (Pe): 0.1, 10%, "gemodel 1% 10%", "fades 5 s 200 ms", "ber 1e-6" '
            "or trace:FILE.",
            "Loss of ACKs, in the same forms.",
        ),
        Key(
            "common_loss", "loss", "A loss that hits all of a frame's listeners at once, on top of their own."
        ),
        Key("block_packets", "count", "Source packets in a block (M)."),
        Key("payload", "size", 'Size of a packet (n): "1250 B" or "10000 bit".'),
        Key("field_bits", "count", "Bits in a coefficient (g): 1 to 32."),
        Key(
            "policy",
            "policy",
            "optimal, optimal-fades, worst-link, combined, adaptive, a list N_1,...,N_M or table:FILE.",
        ),
        Key("scheme", "word", "coded, round-robin or selective-repeat."),
        Key("protocol", "protocol", "turncast, or own:NAME, which is how --protocol-from labels a run."),
        Key("time_limit", "time", "Link time after which a protocol of your own is stopped."),
        Key("duplex", "word", "half or full."),
        Key("ack_interference", "switch", "Whether an ACK destroys data arriving at other receivers."),
        Key("blocks_per_turn", "blocks", "1 for the paper's protocol, auto, or the most blocks in flight."),
        Key("turnaround", "time", "Time that a station takes to switch between sending and receiving."),
        Key("guard", "time", "Idle time added to every ACK slot."),
        Key("timeout", "time", "Link time after which the sender gives up on a silent receiver."),
        Key("timing", "word", "exact hides the host's jitter; strict exposes it."),
        Key("speed", "factor", "Link seconds per wall second."),
        Key("overhead", "size", "Added to every frame's size on the air."),
        Key("mtu", "size", "The largest frame, without overhead. A longer one is dropped."),
        Key("max_burst", "time", "The longest that the sender stays on the air without a pause."),
        Key("wire", "count", "Use only this version of the wire format: 1 or 2."),
        Key("queue", "count", "Frames that may wait at a transmitter."),
        Key("transmit_power", "power", 'What a radio draws while it transmits: "1.2 W".'),
        Key("receive_power", "power", "What it draws while a signal reaches it, if more than when idle."),
        Key("idle_power", "power", "What it draws for the rest of the time."),
        Key("access", "word", "How a modem takes the air: none (at once), csma or tdma."),
        Key("persistence", "probability", "With csma, the chance of transmitting in a clear slot."),
        Key("slot_time", "time", "The length of a slot of csma or tdma."),
        Key(
            "duty_cycle",
            "duty",
            'The most that a station is on the air: "1%" of any hour, or "10% of 10 min".',
        ),
        Key("side_rate", "rate", "The rate of a link that the receivers share, to recode for each other."),
        Key("side_delay", "time", "That side link's one-way delay."),
        Key("side_loss", "loss", "Its loss, between each pair of receivers."),
        Key("side_outages", "outages", "Its breaks."),
        *_pair("jitter", "time", "Most extra delay of a data frame; order is kept.", "The same for ACKs."),
        *_pair("reorder", "probability", "Share of data frames held back.", "The same for ACKs."),
        *_pair("reorder_delay", "time", "How long they are held back.", "For ACKs, where it differs."),
        *_pair("duplicate", "probability", "Share of data frames delivered twice.", "The same for ACKs."),
        *_pair("corrupt", "probability", "Share of data frames with a bit flipped.", "The same for ACKs."),
        *_pair(
            "outages",
            "outages",
            'Breaks in the link: "2 s at 10 s; 50 ms at 20 s every 15 s".',
            "The return link's outages, where they differ.",
        ),
        *_pair(
            "loss_changes", "losses", 'Later values of loss: "40% at 10 s; 0 at 1 min".', "The same for ACKs."
        ),
        *_pair(
            "delay_changes",
            "delays",
            'Later delays: "9 ms at 10 s" is a step, and "9 ms by 10 s" a ramp.',
            "The return link's, where they differ.",
        ),
        *_pair(
            "rate_changes",
            "rates",
            'Later rates: "500 kbit/s at 10 s".',
            "The receivers' later rates, where they differ.",
            per_link=False,
        ),
    )
}


def normal_name(name: str) -> str:
    """The name in lower case with underscores, from "Ack-Loss", "ack loss" or "ackLoss"."""
    name = name.strip().lstrip("-")
    name = re.sub(r"[-\s_]+", "_", name).lower()
    return next((key for key in KEYS if key.replace("_", "") == name), name) if name not in KEYS else name


def find_key(name: str) -> Key:
    """The key that `name` spells, or a refusal that names the nearest one."""
    normal = normal_name(name)
    if normal in KEYS:
        return KEYS[normal]
    hint = suggestion(normal, KEYS) or "'turncast run --help' lists the keys."
    raise ValueError(f"{shown(name)} is not a scenario key. {hint}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known word, or nothing if none is near."""
    from difflib import get_close_matches

    return "".join(f"Did you mean {near}?" for near in get_close_matches(word[:60], list(known), n=1))
