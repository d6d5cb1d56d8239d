"""Draws the virtual soak's cases. Every link drawn here is survivable; only a fault may stop a transfer."""

import random
from dataclasses import dataclass, field, replace
from functools import cached_property

from soak.hardships import harder

from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.loading import parse_scenario

PROTOCOLS = {
    "file": {"blocks_per_turn": "auto"},
    "coded": {},
    "round-robin": {"scheme": "round-robin"},
    "selective-repeat": {"scheme": "selective-repeat"},
}
FAULTS = (
    "junk",
    "receiver paused",
    "sender paused",
    "receiver late",
    "receiver restarted",
    "sender restarted",
    "receiver killed",
    "sender killed",
    "return cut",
)
_PROTOCOL_SHARES = ("file", "file", "file", "coded", *PROTOCOLS)
_MOST_IN_FLIGHT = 200


def _ms(seconds):
    return f"{seconds * 1_000:.3f} ms"


def _both(key, value):
    return {key: value(), f"ack_{key}": value()}


def _flags(draws):
    return " ".join(["0", *(draws.choice("001") for _ in range(draws.randint(6, 60)))])


# Each is given the draws, the rate, and the link's pulse: about the length of one round, in seconds.
IMPAIRMENTS = {
    "loss": lambda d, rate, pulse: {"loss": d.uniform(0, 0.6), "ack_loss": d.uniform(0, 0.4)},
    "bursts of loss": lambda d, rate, pulse: _both(
        "loss", lambda: f"gemodel {d.uniform(0.01, 0.1):.1%} {d.uniform(0.3, 0.6):.1%}"
    ),
    "bit errors": lambda d, rate, pulse: _both("loss", lambda: f"ber {d.uniform(1e-5, 2e-4):.7f}"),
    "loss trace": lambda d, rate, pulse: {"loss": "trace:flags", "traces.flags": _flags(d)},
    "rate trace": lambda d, rate, pulse: {
        "rate": "trace:chances",
        "traces.chances": " ".join(map(str, sorted(d.choices(range(1, 1 + 240_000_000 // rate + 1), k=20)))),
    },
    "jitter": lambda d, rate, pulse: _both("jitter", lambda: _ms(d.uniform(0, pulse / 2))),
    "reordering": lambda d, rate, pulse: (
        _both("reorder", lambda: d.uniform(0.05, 0.5)) | {"reorder_delay": _ms(d.uniform(0.01, 1) * pulse)}
    ),
    "duplication": lambda d, rate, pulse: _both("duplicate", lambda: d.uniform(0.05, 0.9)),
    "corruption": lambda d, rate, pulse: _both("corrupt", lambda: d.uniform(0.02, 0.2)),
    "outage": lambda d, rate, pulse: {
        "outages": f"{_ms(d.uniform(0.2, 4) * pulse)} at {_ms(d.uniform(0, 2) * pulse)}"
        + d.choice(["", f" every {_ms(d.uniform(12, 20) * pulse)}"])
    },
    "fade": lambda d, rate, pulse: {
        "loss_changes": f"{d.uniform(0.6, 1):.2f} at {_ms(pulse)}; 5% at {_ms(d.uniform(2, 6) * pulse)}"
    },
    "delay change": lambda d, rate, pulse: {
        "delay_changes": f"{_ms(d.uniform(0.01, 1) * pulse)} {d.choice(['at', 'by'])} "
        + _ms(d.uniform(0.5, 3) * pulse)
    },
    "rate change": lambda d, rate, pulse: {
        "rate_changes": f"{round(rate * d.choice([0.25, 0.5, 0.9, 2]))} bit/s at "
        + _ms(d.uniform(0.1, 2) * pulse)
    },
    "short queue": lambda d, rate, pulse: {"queue": d.randint(8, 60)},
    "slow return": lambda d, rate, pulse: {"ack_rate": round(rate / d.uniform(1, 16))},
    "overhead": lambda d, rate, pulse: {"overhead": d.randint(1, 100)},
    "turnaround": lambda d, rate, pulse: {"turnaround": _ms(d.uniform(0, pulse / 4))},
    "interference": lambda d, rate, pulse: {"ack_interference": "true"},
    "full duplex": lambda d, rate, pulse: {"duplex": "full"},
}


@dataclass(frozen=True)
class Case:
    seed: int
    protocol: str
    keys: dict[str, object]  # of the scenario
    pulse: int  # about the length of a round at the link's worst, in nanoseconds
    plain_pulse: int  # the same before any hardship
    files: dict[str, bytes]
    fault: str | None
    keyed: bool
    piped: bool
    on_disk: bool
    told: dict[str, object] = field(default_factory=dict)  # to the sender, beside the scenario
    blind: bool = False  # the sender is not told the delay
    outdated: int | None = None  # a receiver that takes only version 1 of the wire format
    default_timeout: bool = False  # none is stated, however long the pulse
    lost_at_the_end: tuple[str, ...] = ()  # of "confirmation", "calls" and "close"
    cut_share: float = 0.0  # of the timeout: for how long the first two are lost, once a receiver has ended

    @cached_property
    def scenario(self) -> Scenario:
        return parse_scenario(as_toml(self.keys))

    @property
    def unpaused(self) -> bool:
        return self.protocol == "round-robin" and self.keys.get("duplex") == "full"


def as_toml(keys):
    lines = [f'{key} = "{value}"' for key, value in keys.items() if not key.startswith("traces.")]
    if traces := [f'"{key[7:]}" = "{value}"' for key, value in keys.items() if key.startswith("traces.")]:
        lines += ["", "[traces]", *traces]
    return "\n".join(lines) + "\n"


def draw(seed):
    """Seeds that end in 7, 8 or 9 also meet a hardship."""
    usual = draw_usual(seed)
    return harder(usual) if seed % 10 >= 7 else usual


def draw_usual(seed):
    plain = draw_plain(seed)
    return varied(plain) if plain.protocol == "file" else plain


def varied(plain):
    """The case with some of the file protocol's options, and now and then with far more blocks."""
    draws, told = random.Random(f"options {plain.seed}"), {}
    if wire := draws.choice([None, None, None, 1, 2]):
        told["wire"] = wire
    if draws.random() < 0.4:
        told["mtu"] = draws.choice([1, 1, 51, 64, 120, 255])  # the least that would do, if this is refused
        told["choose"] = draws.choice([("payload", "block_packets"), ("payload",), ()])
    if draws.random() < 0.3:
        told["max_burst"] = round(draws.choice([0.01, 0.3, 1, 3]) * plain.pulse) + 100_000  # likewise
    if draws.random() < 0.5:
        told["numbered"] = False
    outdated = None
    if not wire and "mtu" not in told and draws.random() < 0.3:
        outdated = draws.randint(1, plain.scenario.receivers)
    files = plain.files
    if draws.random() < 0.15:
        files = {name: draws.randbytes(12 * len(data)) for name, data in files.items()}
    blind, newest = draws.random() < 0.5, wire != 1 and not outdated
    if newest and plain.keyed and draws.random() < 0.5:
        told["encrypt"] = True
    if newest and plain.piped and draws.random() < 0.5:
        told["latency"] = round(draws.choice([0, 0.1, 2]) * plain.pulse)
    return replace(plain, files=files, told=told, blind=blind, outdated=outdated)


def protocol_of(seed):
    return random.Random(f"case {seed}").choice(_PROTOCOL_SHARES)


def draw_plain(seed):
    draws = random.Random(f"case {seed}")
    protocol = draws.choice(_PROTOCOL_SHARES)
    impairments = draws.sample(sorted(IMPAIRMENTS), draws.choice([1, 2, 3, 5]))
    fault = draws.choice(FAULTS) if draws.random() < 0.5 else None
    return case(
        seed, protocol, impairments, fault, cluster=protocol in ("file", "coded") and draws.random() < 0.3
    )


def _side_link(draws, rate, pulse):
    keys = {
        "side_rate": round(rate * draws.choice([0.2, 2, 20, 500])),
        "side_delay": _ms(draws.choice([0, 0.01, 0.01, 0.5]) * pulse),
        "side_loss": draws.choice([0, 0.05, 0.4, "gemodel 5% 20%"]),
    }
    if draws.random() < 0.3:
        keys["side_outages"] = (
            f"{_ms(draws.choice([1, 1_000]) * pulse)} at {_ms(draws.uniform(0, 3) * pulse)}"
        )
    return keys


def case(seed, protocol, impairments, fault=None, *, cluster=False):
    draws = random.Random(f"scenario {seed}")
    rate = draws.choice([1_200, 9_600, 64_000, 1_500_000, 20_000_000])
    delay = draws.choice([0.001, 0.02, 0.125, 1.3])
    receivers = draws.choice([1, 1, 2, 2, 3, 5]) + cluster
    packets, payload = draws.choice([1, 2, 4, 8, 12]), draws.choice([33, 64, 101, 200])
    if protocol == "round-robin" and "full duplex" in impairments:
        # It never pauses, so a long and fast link would take millions of frames for the smallest file.
        delay = min(delay, round(_MOST_IN_FLIGHT * 8 * (payload + 30) / rate, 3))
    keys = PROTOCOLS[protocol] | {
        "rate": rate,
        "delay": _ms(delay),
        "receivers": receivers,
        "loss": draws.choice([0, 0.1]),
        "block_packets": packets,
        "payload": payload,
        "field_bits": draws.choice([1, 8, 8, 8, 16, 20]),
        "guard": _ms(draws.choice([0, 0, delay / 10])),
    }
    if protocol == "file":
        keys["blocks_per_turn"] = draws.choice(["auto", "auto", 2, 5])
    elif protocol == "coded":
        table = ", ".join(str(need + draws.randint(0, 3)) for need in range(1, packets + 1))
        keys["policy"] = draws.choice(["worst-link", "combined", "adaptive", table])
        if receivers < 3 and packets < 8 and draws.random() < 0.5:
            keys["policy"] = "optimal"
    pulse = 2 * delay + 8 * (packets * (payload + 30) + 50 * receivers) / rate
    if "rate trace" in impairments:
        pulse += 2 * 8 * 1_500 / rate  # a trace carries 1,500 bytes at a time
    for name in impairments:
        keys |= IMPAIRMENTS[name](draws, rate, pulse)
    if cluster:
        keys |= _side_link(random.Random(f"side link {seed}"), rate, pulse)
    for number in range(2, receivers + 1):
        keys[f"receiver.{number}.delay"] = _ms(delay * draws.uniform(0.3, 1))
    piped = draws.random() < 0.15
    most = packets * payload * draws.choice([1, 3, 6])
    count = 1 if piped else draws.choice([1, 1, 3])
    sizes = [draws.choice([0, 1, payload, *[draws.randint(0, most // count)] * 7]) for _ in range(count)]
    files = {f"file {index}": draws.randbytes(size) for index, size in enumerate(sizes)}
    keyed, on_disk = draws.random() < 0.25, draws.random() < (0.6 if "restarted" in str(fault) else 0.05)
    nanoseconds = round(pulse * 1e9)
    return Case(seed, protocol, keys, nanoseconds, nanoseconds, files, fault, keyed, piped, on_disk)
