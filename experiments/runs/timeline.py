"""The opening of a saved run, as much as a picture can show. Only the logs' beginnings are read."""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from turncast.channel.events import Aired, SideAired
from turncast.experiments.runs.saved_run import SavedRun
from turncast.node.events import AckSent, BlockDone, BurstSent, Progress, RankRaised

_RECEIVERS = 8
_ROUNDS = {"block": 4, "file": 8}
_TRANSMISSIONS = 40  # where there are no rounds to count
_FRAMES = 100_000  # that are drawn as bars
_ACKS = 400
_EVENTS = 20_000  # read from any one log


@dataclass(frozen=True, slots=True)
class Frame:
    """On one link. It leaves its station from `start` to `end`, and arrives `delay` later."""

    start: int
    end: int
    delay: int
    fate: str


@dataclass(slots=True)
class Lane:
    """What one receiver saw and did."""

    receiver: int
    acks: list[Frame] = field(default_factory=list)  # on their way to the sender
    side: list[tuple[int, int]] = field(default_factory=list)  # when it talked to its neighbours
    needs: dict[int, int] = field(default_factory=dict)  # by the time of the ACK that told it
    ranks: list[tuple[int, int, int]] = field(default_factory=list)  # time, block, rank
    stored: list[tuple[int, int]] = field(default_factory=list)  # time, bytes


@dataclass(frozen=True, slots=True)
class Timeline:
    by_block: bool
    receivers: int
    payload: int
    start: int
    end: int
    whole: bool  # the run ends within it
    star: bool
    bursts: list[BurstSent]  # none unless the sender is turncast's
    block_ends: list[BlockDone]
    # With only the links that lead to the sender or a lane. The ACKs of a star are in its lanes instead.
    aired: list[Aired]
    lanes: list[Lane]


class _Span(NamedTuple):
    start: int
    end: int
    whole: bool  # the run ends within it


def read_timeline(run: SavedRun) -> Timeline | None:
    """None without the channel's log, or if nothing was sent."""
    scenario = run.scenario
    lanes = [Lane(k) for k in range(1, min(scenario.receivers, _RECEIVERS) + 1)]
    span, bursts, block_ends = (_Span(0, 0, True), [], []) if scenario.own_protocol else _first_rounds(run)
    if not bursts:
        span = _first_transmissions(run, len(lanes))
    span, aired = _read_air(run, span, lanes, acks=bool(bursts))
    if not aired or span.end <= span.start:
        return None
    for lane in lanes:
        _read_lane(run, lane, span.end)
    return Timeline(
        scenario.block_protocol,
        scenario.receivers,
        scenario.payload,
        *span,
        scenario.is_star,
        bursts,
        block_ends,
        aired,
        lanes,
    )


def _first_rounds(run: SavedRun) -> tuple[_Span, list[BurstSent], list[BlockDone]]:
    # In full duplex, round robin's passes follow each other without a wait, so a block takes many.
    continuous = run.scenario.scheme == "round-robin" and run.scenario.duplex == "full"
    rounds = _ROUNDS["block" if run.scenario.block_protocol else "file"] * (8 if continuous else 1)
    bursts: list[BurstSent] = []
    block_ends: list[BlockDone] = []
    end, whole = 0, True
    for count, event in enumerate(run.events(0)):
        if type(event) is BurstSent:
            if len(bursts) == rounds:
                end, whole = event.time, False
                break
            bursts.append(event)
        elif type(event) is BlockDone:
            block_ends.append(event)
        end = max(end, event.time, bursts[-1].end if bursts else 0)
        if count > _EVENTS:
            whole = False
            break
    return _Span(bursts[0].time if bursts else 0, end, whole), bursts, block_ends


def _first_transmissions(run: SavedRun, lanes: int) -> _Span:
    events = (event for event in islice(run.events(None), _EVENTS) if type(event) is Aired)
    shown = (event for event in events if _is_drawable(event) and event.station <= lanes)
    first = list(islice(shown, _TRANSMISSIONS))
    start = min((event.start for event in first), default=0)
    end = max((event.ends[-1] + max(event.delays, default=0) for event in first), default=0)
    return _Span(start, end, next(events, None) is None)


def _read_air(run: SavedRun, span: _Span, lanes: list[Lane], *, acks: bool) -> tuple[_Span, list[Aired]]:
    """The frames to draw as bars, and the part of `span` that they fill. With `acks`, lanes get theirs."""
    aired: list[Aired] = []
    frames = 0
    for count, event in enumerate(_main_link(run, lanes, span.end)):
        if count > _EVENTS:  # the ACKs of very many receivers
            if aired and aired[-1].ends[-1] < span.end:
                span = _Span(span.start, aired[-1].ends[-1], False)
            break
        if type(event) is not Aired or not _is_drawable(event):
            continue
        if event.start >= span.end and event.station == 0:
            break
        if event.start >= span.end or not (drawn := _within(event, len(lanes))):
            continue
        if acks and event.station and 0 in drawn.heard_by and event.station <= len(lanes):
            own = lanes[event.station - 1].acks
            own += frames_of(drawn, 0)[: _ACKS - len(own)]
        if not (acks and event.station and run.scenario.is_star):
            if (frames := frames + len(event.ends)) > _FRAMES:
                return _Span(span.start, event.start, False), aired
            aired.append(drawn)
    return span, aired


def _within(aired: Aired, lanes: int) -> Aired | None:
    """With only the links that lead to the sender or a lane. None if nothing of it would show."""
    links = bisect_right(aired.heard_by, lanes)
    if aired.station > lanes and not links:
        return None
    listeners = tuple(aired.heard_by[:links])
    return replace(aired, delays=aired.delays[:links], fates=aired.fates[:links], listeners=listeners)


def _read_lane(run: SavedRun, lane: Lane, end: int) -> None:
    for event in islice(run.events(lane.receiver), _EVENTS):
        if type(event) is AckSent:
            lane.needs[event.time] = event.need
        elif type(event) is RankRaised:
            lane.ranks.append((event.time, event.block, event.rank))
        elif type(event) is Progress:
            lane.stored.append((event.time, event.done))
        if event.time > end:
            break


def _main_link(run: SavedRun, lanes: list[Lane], end: int) -> Iterator[object]:
    """The channel's events, less those of the side link, which go into the lanes."""
    for event in run.events(None):
        if type(event) is not SideAired:
            yield event
        elif 0 < event.station <= len(lanes) and event.start < end and event.ends:
            side = lanes[event.station - 1].side
            side += [(event.start, event.ends[-1])][: _EVENTS - len(side)]


def frames_of(aired: Aired, link: int) -> list[Frame]:
    starts = (aired.start, *aired.ends[:-1])
    return [
        Frame(start, end, aired.delays[link], fate)
        for start, end, fate in zip(starts, aired.ends, aired.fates[link], strict=True)
    ]


def _is_drawable(aired: Aired) -> bool:
    links = len(aired.delays) == len(aired.fates) == len(aired.heard_by)
    return links and bool(aired.ends) and all(len(fates) == len(aired.ends) for fates in aired.fates)
