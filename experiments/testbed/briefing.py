"""What each station of an emulated link is told of the scenario, and the core that it makes from that.

The channel passes a briefing on unread. It holds a station's own protocol settings, as a modem's
provisioning would: never a name, size or hash, and nothing from which the channel's draws follow.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import TYPE_CHECKING, Any, TypeVar

from turncast.coding import Encoder, Field, prepare_kernels, seeded_coefficients
from turncast.coding.kernels import keep_to_numpy
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.station import StationSettings
from turncast.node.arguments import amend
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.interfaces import Source, Store
from turncast.node.identity import own_stamp
from turncast.node.neighbours.sharing import Sharing
from turncast.node.receiving.receiver import Receiver
from turncast.node.sending.block_sender import BlockSender
from turncast.node.sending.file_sender import FileSender
from turncast.node.settings import BlockPlan, FilePlan, Geometry, Radio
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.version1 import block_sizes

if TYPE_CHECKING:
    from turncast.model import BurstPolicy

_NOT_ENCRYPTED = "One block a turn cannot be encrypted. Give the channel --blocks-per-turn auto."
# Enough for the emulator to ride out a stalled sender, and little against its transmit queue.
_LOOKAHEAD = 40 * MILLISECOND
_VECTOR_WORK = 2_000_000  # products to decode a block; numpy does this many in about a millisecond
# Released stations refuse a "radio" with any other field, so later ones travel in "radio_extra".
_FIRST_RADIO_FIELDS = ("rate", "ack_rate", "overhead", "turnaround", "guard")
_LEFT_OUT = ("plan", "seed", "keyed", "own", "unpaced")  # when they are None
_T = TypeVar("_T", "Briefing", BlockPlan, FilePlan, Geometry, Radio, Sharing, StationSettings)


@dataclass(frozen=True, kw_only=True)
class Briefing:
    """One station's. A field named like one of `FilePlan` is passed on to it. A new one needs a default."""

    geometry: Geometry
    plan: BlockPlan | None = None  # None for the file protocol
    ack_wait: int = 0  # a receiver's t_btA
    sharing: Sharing | None = None  # a receiver's terms on the side link, if it is to use one
    # The channel cannot know whether the stations have a key, which makes every frame longer.
    keyed: dict[str, Any] | None = None  # the fields that differ then, as JSON
    own: StationSettings | None = None  # for a protocol of the user's own, which needs nothing else
    # The rest is for the sender alone.
    receivers: int = 0
    radio: Radio | None = None
    seed: str | None = None  # in hex; without it, every transfer draws its own
    bursts: Sequence[int] | None = None
    own_policy: str | None = None  # its name alone: the code comes from whoever starts the sender
    # With a side link: the cluster's loss, the table for when it fails, and the worst receiver's loss.
    fallback: tuple[float, Sequence[int], float] | None = None
    window: int | None = None
    timeout: int | None = None
    wire: int | None = None
    choose: Sequence[str] = ()
    # With a duty cycle: up to so many bytes may go at this rate, and not at the radio's lower one.
    unpaced: Sequence[int] | None = None

    def encode(self) -> bytes:
        told = {k: v for k, v in asdict(self).items() if v is not None or k not in _LEFT_OUT}
        if radio := told["radio"]:
            told |= {"radio": {name: radio.pop(name) for name in _FIRST_RADIO_FIELDS}, "radio_extra": radio}
        if "plan" in told:  # likewise
            told["longest_fade"] = told["plan"].pop("longest_fade")
        return json.dumps(told).encode()

    @classmethod
    def decode(cls, encoded: bytes) -> "Briefing":
        """Fields that a later release has added are passed over."""
        told = json.loads(encoded)
        told["geometry"] = from_fields(Geometry, told.get("plan", told)["geometry"])
        if "plan" in told:
            own = {"geometry": told["geometry"], "longest_fade": told.get("longest_fade", 0)}
            told["plan"] = from_fields(BlockPlan, told["plan"] | own)
        told["choose"] = tuple(told.get("choose", ()))
        if told.get("radio"):
            told["radio"] = from_fields(Radio, told["radio"] | told.get("radio_extra", {}))
        if told.get("sharing"):
            told["sharing"] = from_fields(Sharing, told["sharing"])
        if told.get("own"):
            told["own"] = from_fields(StationSettings, told["own"])
        return from_fields(cls, told)

    def under(self, key: bytes | None) -> "Briefing":
        if key is None or self.keyed is None:
            return self
        return self.decode(json.dumps(json.loads(self.encode()) | self.keyed).encode())


def from_fields(kind: type[_T], told: dict[str, Any]) -> _T:
    return kind(**{each.name: told[each.name] for each in fields(kind) if each.name in told})


def warm_up(encoded: bytes) -> Briefing:
    """Load what coding will need now, since a stall once link time runs would make frames late."""
    told = Briefing.decode(encoded)
    if told.own:
        raise ValueError(
            f"The channel's protocol is own:{told.own.protocol}, and a briefing never loads code. "
            "Use `turncast attach --protocol-from FILE.py:NAME`."
        )
    geometry = told.geometry
    if geometry.field_bits == 8 and geometry.block_packets * geometry.block_bytes >= _VECTOR_WORK:
        prepare_kernels(wait=True)
    else:
        keep_to_numpy()
    field = Field(geometry.field_bits)
    Encoder(field, bytes(8), 1).combine([seeded_coefficients(field, b"", 1)])
    return told


def sender_core(
    told: Briefing,
    source: Source,
    *,
    key: bytes | None = None,
    policy: "BurstPolicy | None" = None,
    **said: Any,
) -> FileSender | BlockSender:
    """`said` is what someone who starts the sender by hand says otherwise, as `amend` takes it."""
    from turncast.model import AdaptivePolicy, TablePolicy
    from turncast.model.cluster import ClusterPolicy

    told, geometry = told.under(key), told.geometry
    assert told.radio is not None
    if policy is None:
        OwnPolicy.require(told.own_policy, None)
    if told.seed is None:
        seed, stamp = os.urandom(32), own_stamp()
    else:
        # A seeded run must repeat exactly, so its frames may not tell when it began, or where its files lie.
        seed, stamp, source.fingerprint = bytes.fromhex(told.seed), None, NO_FINGERPRINT
    if said.get("repeat") and said.get("receivers") is None:
        said["receivers"] = 0  # none is asked to confirm, however many the scenario has
    everyone = said.get("receivers") in (None, told.receivers)
    if told.plan is None:
        own: dict[str, Any] = {"numbered": everyone, "lookahead": _LOOKAHEAD}
        if told.unpaced and source.size is not None and source.size <= told.unpaced[0]:
            own["radio"] = replace(told.radio, rate=told.unpaced[1])
        files = from_fields(FilePlan, vars(told) | own)
        return FileSender(source, amend(files, **said), seed=seed, key=key, stamp=stamp)
    if said.get("silent_loss") is not None or not everyone:
        raise ValueError(
            "With one block a turn every receiver answers. Give the channel --blocks-per-turn auto."
        )
    if said.get("rate") not in (None, told.radio.rate):
        raise ValueError(
            "With one block a turn the schedule follows from the channel's rate. Leave out --rate."
        )
    if said.get("encrypt"):
        raise ValueError(_NOT_ENCRYPTED)
    if said.get("wire") == 2 or said.get("repeat") or said.get("latency") is not None:
        raise ValueError("One block a turn uses wire version 1. Give the channel --blocks-per-turn auto.")
    limits = {name: said[name] for name in ("mtu", "max_burst") if said.get(name) is not None}
    plan = replace(told.plan, timeout=said.get("timeout") or told.plan.timeout)
    if policy is None and told.bursts:
        policy = ClusterPolicy(told.bursts, *told.fallback) if told.fallback else TablePolicy(told.bursts)
    elif policy is None and plan.scheme == "coded":
        seconds = plan.packet / SECOND, plan.wait / SECOND
        policy = AdaptivePolicy(geometry.block_packets, told.receivers, *seconds, geometry.field_bits)
    policy = _within_limits(replace(told.radio, **limits), plan, policy, keyed=key is not None)
    return BlockSender(source, plan, policy, receivers=told.receivers, seed=seed, key=key)


def _within_limits(
    radio: Radio, plan: BlockPlan, policy: "BurstPolicy | None", *, keyed: bool
) -> "BurstPolicy | None":
    """A scenario has been checked already, but without a key, and without what the sender is told by hand."""
    from turncast.model.policies import CappedPolicy

    if radio.mtu is not None and radio.mtu < (
        size := max(block_sizes(plan.geometry, plan.scheme, keyed=keyed))
    ):
        raise ValueError(f"Frames of {size} B do not fit the mtu of {radio.mtu} B. Give at least {size} B.")
    if radio.max_burst is None:
        return policy
    least = plan.packet * (1 if policy else plan.geometry.block_packets)
    if plan.continuous or radio.max_burst < least:
        raise ValueError(f"Bursts cannot be cut to max_burst. Give half duplex and at least {least} ns.")
    return policy and CappedPolicy(policy, radio.max_burst // plan.packet)


def receiver_core(told: Briefing, station: int, store: Store, **options: Any) -> Receiver:
    """`options` are those of `Receiver`: `once`, `silent`, `key` and `encrypt`."""
    if options.get("encrypt") and told.plan:
        raise ValueError(_NOT_ENCRYPTED)
    told = told.under(options.get("key"))
    return Receiver(
        store,
        station,
        seed=os.urandom(32),
        plan=told.plan,
        ack_wait=told.ack_wait,
        sharing=told.sharing,
        **options,
    )
