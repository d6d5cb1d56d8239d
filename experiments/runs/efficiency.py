"""How good a run was: its share of what the link allows, and where the rest of its time went."""

from dataclasses import dataclass

from turncast.experiments.prediction.limit import capacity, limit
from turncast.experiments.runs.measures import Measured
from turncast.experiments.scenario.definition import Scenario


@dataclass(frozen=True, slots=True)
class Efficiency:
    """Of a transfer in the file protocol, or in the user's own. Times are seconds."""

    limit: float
    share: float | None  # None unless every receiver confirmed
    ideal: float | None  # the limit for a sender that has to send our headers too
    # The link time above the limit: "headers", "surplus_repair", "waiting" and "control_frames".
    # The limit is a mean, so a lucky run's surplus can be negative.
    excess: dict[str, float] | None


def capacity_share(scenario: Scenario, measured: Measured) -> float | None:
    """File bits over what the worst link could have carried in that time. None if nobody got the file."""
    if measured.file_bytes is None or _has_no_data(scenario, measured):
        return None
    if len(measured.unconfirmed) == len(measured.links):
        return None
    room = capacity(scenario, max(measured.link_seconds or 0, 0), measured.start)
    return 8 * measured.file_bytes / room if room > 0 else None


def _has_no_data(scenario: Scenario, measured: Measured) -> bool:
    return bool(scenario.own_protocol) and not measured.file_bytes


def efficiency(scenario: Scenario, measured: Measured) -> Efficiency | None:
    """None if the logs do not tell the file's size and a frame's, or if the links would never carry it."""
    if _has_no_data(scenario, measured):
        return None
    air, size, seconds = measured.air, measured.file_bytes, measured.link_seconds
    frame = scenario.mtu or (air and air.data_frame)
    if size is None or not frame or not seconds or not (best := limit(scenario, size, frame, measured.start)):
        return None
    if scenario.own_protocol:  # whose headers and repeats cannot be told from its data
        return Efficiency(best.seconds, best.seconds / seconds if measured.succeeded else None, None, None)
    packets = measured.source_packets or -(-(measured.stream_bytes or 0) // scenario.payload)
    ideal = limit(scenario, packets * air.data_frame, air.data_frame, measured.start) if air else None
    if not measured.succeeded:
        return Efficiency(best.seconds, None, ideal.seconds if ideal else None, None)
    if not air or not ideal:
        return Efficiency(best.seconds, best.seconds / seconds, None, None)
    headers = ideal.seconds - best.seconds
    waiting = max(seconds - air.data_seconds - air.control_seconds - ideal.idle, 0)
    excess = {
        "headers": headers,
        "surplus_repair": seconds - ideal.seconds - waiting - air.control_seconds,
        "waiting": waiting,
        "control_frames": air.control_seconds,
    }
    return Efficiency(best.seconds, best.seconds / seconds, ideal.seconds, excess)
