"""The time-space diagram: who was on the air when, and what became of each frame."""

import bisect
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from turncast.channel.events import Aired, Fate
from turncast.experiments.report.figures import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED
from turncast.experiments.runs.timeline import Frame, Timeline
from turncast.node.core import SECOND

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

HEARD = [fate.value for fate in Fate if fate.handed_over and fate is not Fate.CORRUPTED]

_HALF = 0.13  # of a lane's bar, where lanes are 1 apart
_ONE_BY_ONE = 700  # beyond this many frames, each would be thinner than a pixel
_BINS = 100
_KINDS = {"heard": GREEN, "erased": RED, "lost otherwise": PURPLE}
_BACKING = {"facecolor": "white", "linewidth": 0, "pad": 1}

_Corners = list[tuple[float, float]]


def draw_time_space(figure: "Figure", timeline: Timeline) -> None:
    """In a star the sender's lane is in the middle, so that the paths to two receivers do not cross.

    In any other network the stations come in their order, so that frames run down a line.
    """
    lanes, turn = len(timeline.lanes), _busiest_turn(timeline)
    main, inset = 0.5 + min(1.15 * lanes, 1.4 + 0.5 * lanes), 0.2 + 0.24 * lanes
    below = inset + 1.45 if turn else 0.55
    height = below + main + 0.45
    figure.set_size_inches(10, height)
    axes = figure.add_axes((0.1, below / height, 0.885, main / height))
    above = -(-lanes // 2) if timeline.star else 0
    rows = [above - index - (index >= above) for index in range(lanes)]
    names = [f"Receiver {lane.receiver}" for lane in timeline.lanes]
    axes.set_yticks([0, *rows], ["Sender", *names])
    axes.set(xlim=(0, _seconds(timeline, timeline.end) * 1.005), xlabel="Link time (s)")
    axes.set_ylim(min(0, *rows) - 0.5, max(0, *rows) + 0.5)
    axes.grid(axis="y", color=GREY, linewidth=0.5)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    _draw_frames(axes, timeline, [0, *rows])
    _draw_acks(axes, timeline, rows)
    _draw_side(axes, timeline, rows)
    _draw_rounds(axes, timeline)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=7, columnspacing=1.6)
    if turn:
        _draw_slots(figure.add_axes((0.3, 0.5 / height, 0.5, inset / height)), axes, timeline, turn)


def _seconds(timeline: Timeline, time: int) -> float:
    return (time - timeline.start) / SECOND


def _kind(fate: str) -> str:
    return "heard" if fate in HEARD else "erased" if fate == Fate.ERASED else "lost otherwise"


def _box(left: float, right: float, low: float, high: float) -> _Corners:
    return [(left, low), (right, low), (right, high), (left, high)]


def _draw_frames(axes: "Axes", timeline: Timeline, rows: list[int]) -> None:
    """`rows` has the lane of each station, from the sender on."""
    from matplotlib.collections import PolyCollection

    one_by_one = sum(len(aired.ends) for aired in timeline.aired) <= _ONE_BY_ONE
    boxes: dict[str, list[_Corners]] = defaultdict(list)
    paths: list[_Corners] = []
    for burst in _joined(timeline.aired):
        left, right = _seconds(timeline, burst.start), _seconds(timeline, burst.ends[-1])
        edges = (np.array([burst.start, *burst.ends]) - timeline.start) / SECOND
        cuts = range(len(edges)) if one_by_one else _cuts(timeline, burst)
        spans = list(pairwise(cuts))
        home = rows[burst.station] if burst.station < len(rows) else None
        if home is not None:
            boxes["sent"] += [_box(edges[a], edges[b], home - _HALF, home + _HALF) for a, b in spans]
        for listener, fates, delay in zip(burst.heard_by, burst.fates, burst.delays, strict=True):
            row, late = rows[listener], delay / SECOND
            if home is not None:
                side = _HALF if row > home else -_HALF
                near, far = home + side, row - side
                paths.append([(left, near), (right, near), (right + late, far), (left + late, far)])
            for first, last in spans:
                low, own = row - _HALF, fates[first:last]
                shares: Counter[str] = Counter()
                for fate in set(own):
                    shares[_kind(fate)] += own.count(fate)
                for kind in filter(shares.get, _KINDS):
                    high = low + 2 * _HALF * shares[kind] / len(own)
                    boxes[kind].append(_box(edges[first] + late, edges[last] + late, low, high))
                    low = high
    overlaid = -(-max(1, *(len(aired.fates) for aired in timeline.aired)) // 2)
    axes.add_collection(PolyCollection(paths, facecolor=BLUE, alpha=0.14 / overlaid, linewidth=0))
    wide = _seconds(timeline, timeline.end) / 400
    for kind, colour in ({"sent": BLUE} | _KINDS).items():
        if boxes[kind]:
            # Only wide frames are set apart. An outline of their own colour keeps the others from vanishing,
            # and a hairline from showing between those that touch.
            apart = [one_by_one and box[1][0] - box[0][0] > wide for box in boxes[kind]]
            outlines = ["white" if each else colour for each in apart]
            shapes = PolyCollection(boxes[kind], facecolor=colour, edgecolor=outlines, linewidth=0.5)
            shapes.set(label=f"frame {kind}", zorder=3)
            axes.add_collection(shapes)


def _joined(aired: list[Aired]) -> list[Aired]:
    """The channel reports a long burst in pieces. Put back those that touch and met the same delays."""
    groups: list[list[Aired]] = []
    for piece in sorted(aired, key=lambda piece: piece.station):
        last = groups[-1][-1] if groups else None
        if last and (piece.station, piece.start, piece.delays) == (last.station, last.ends[-1], last.delays):
            groups[-1].append(piece)
        else:
            groups.append([piece])
    return [
        replace(
            group[0],
            ends=tuple(end for piece in group for end in piece.ends),
            fates=tuple(map("".join, zip(*(piece.fates for piece in group), strict=True))),
        )
        for group in groups
    ]


def _cuts(timeline: Timeline, burst: Aired) -> list[int]:
    share = (burst.ends[-1] - burst.start) / (timeline.end - timeline.start)
    parts = max(1, min(len(burst.ends), round(share * _BINS)))
    return [len(burst.ends) * part // parts for part in range(parts + 1)]


def _draw_acks(axes: "Axes", timeline: Timeline, rows: list[int]) -> None:
    from matplotlib.collections import LineCollection

    arrived: list[_Corners] = []
    lost: list[_Corners] = []
    for row, lane in zip(rows, timeline.lanes, strict=True):
        labelled = -1.0
        for ack in lane.acks:
            sent, delay = _seconds(timeline, ack.start), ack.delay / SECOND
            if ack.fate in HEARD:
                arrived.append([(sent, row), (sent + delay, 0)])
            else:
                lost.append([(sent, row), (sent + 0.6 * delay, 0.4 * row)])
            share = (ack.start - timeline.start) / (timeline.end - timeline.start)
            if ack.start in lane.needs and share - labelled > 0.08 and share < 1:
                need, labelled = lane.needs[ack.start], share
                outward = 1 if row > 0 else -1
                axes.text(
                    sent,
                    row + outward * 1.4 * _HALF,
                    f"needs {need:,}" if need else "done",
                    ha="center" if share < 0.97 else "right",
                    va="bottom" if row > 0 else "top",
                    color=RED if need else INK,
                    size=9,
                )
    if arrived:
        axes.add_collection(LineCollection(arrived, color=ORANGE, linewidth=1.6, label="ACK", zorder=2))
    if lost:
        axes.add_collection(LineCollection(lost, color=ORANGE, linewidth=1.2, linestyle=":"))
        axes.plot(
            *zip(*(line[1] for line in lost), strict=True), "x", color=RED, ms=7, mew=2, label="ACK lost"
        )


def _draw_side(axes: "Axes", timeline: Timeline, rows: list[int]) -> None:
    """A strip along each lane, on the side that faces the sender, since the other holds its needs."""
    from matplotlib.collections import PolyCollection

    least = (timeline.end - timeline.start) // _ONE_BY_ONE
    boxes = []
    for row, lane in zip(rows, timeline.lanes, strict=True):
        middle, drawn = row - 1.5 * _HALF * (1 if row > 0 else -1), timeline.start
        for start, end in lane.side:
            if end > drawn:
                drawn = max(end, start + least)
                left, right = _seconds(timeline, start), _seconds(timeline, drawn)
                boxes.append(_box(left, right, middle - _HALF / 3, middle + _HALF / 3))
    if boxes:
        axes.add_collection(
            PolyCollection(boxes, facecolor=INK, linewidth=0, label="to neighbours", zorder=3)
        )


def _draw_rounds(axes: "Axes", timeline: Timeline) -> None:
    span = timeline.end - timeline.start
    starts = [burst.time for burst in timeline.bursts]
    for burst, following in zip(timeline.bursts, [*starts[1:], timeline.end], strict=False):
        if (following - burst.end) / span > 0.17:
            what = f"block {burst.block + 1}: " if timeline.by_block else ""
            text = f"{what}{burst.packets:,} frame{'s' * (burst.packets != 1)}"
            place = _seconds(timeline, burst.end + span // 150)
            axes.text(place, 0, text, va="center", color=BLUE, size=9, bbox=_BACKING, zorder=1.5)
    for done in timeline.block_ends:
        axes.axvline(_seconds(timeline, done.time), color=GREY, linewidth=0.7, linestyle="--", zorder=1)


def _busiest_turn(timeline: Timeline) -> list[tuple[int, Frame]]:
    """The ACKs, with their lanes, of the earliest wait that most receivers answered in."""
    starts = [burst.time for burst in timeline.bursts]
    turns: dict[int, list[tuple[int, Frame]]] = defaultdict(list)
    for index, lane in enumerate(timeline.lanes):
        for ack in lane.acks:
            if ack.start + ack.delay < timeline.end:
                turns[bisect.bisect_right(starts, ack.start + ack.delay)].append((index, ack))
    return max((turns[key] for key in sorted(turns)), key=lambda turn: len(dict(turn)), default=[])


def _draw_slots(axes: "Axes", main: "Axes", timeline: Timeline, turn: list[tuple[int, Frame]]) -> None:
    from matplotlib.patches import ConnectionPatch

    first = min(ack.start + ack.delay for _, ack in turn)
    span = max(1, max(ack.end + ack.delay for _, ack in turn) - first)
    unit, scale = ("µs", 1e3) if span < 5e6 else ("ms", 1e6) if span < 5e9 else ("s", 1e9)
    axes.barh(
        [lane for lane, _ in turn],
        [(ack.end - ack.start) / scale for _, ack in turn],
        0.7,
        [(ack.start + ack.delay - first) / scale for _, ack in turn],
        color=[ORANGE if ack.fate in HEARD else _KINDS[_kind(ack.fate)] for _, ack in turn],
        edgecolor="white",
        linewidth=0.5,
    )
    axes.set_yticks(
        range(len(timeline.lanes)), [f"ACK of receiver {each.receiver}" for each in timeline.lanes]
    )
    axes.set(ylim=(len(timeline.lanes) - 0.4, -0.6), xlim=(-0.04 * span / scale, 1.04 * span / scale))
    axes.set_xlabel(f"Close-up of one round's ACK slots, as they reach the sender ({unit})")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(True)
    moment = (_seconds(timeline, first + span // 2), 0)
    main.plot(*moment, "o", ms=11, mfc="none", mec=INK, mew=1, zorder=5)
    axes.add_artist(
        ConnectionPatch(
            (0, 1), moment, axes.transAxes, main.transData, color=INK, lw=0.7, shrinkB=6, clip_on=False
        )
    )
