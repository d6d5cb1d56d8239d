"""The network as a picture: who hears whom, how well, and who got the data. It needs no plotting library.

Stations are placed so that distances on the page are as near as they can be to those along the links, where a
lossy link counts as longer. That is stress majorization, started from classical scaling.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from turncast.experiments.report.figures import BLUE, GREEN, GREY, INK, RED
from turncast.experiments.scenario.link_tables import LinkName, Pair, tables_of
from turncast.model.erasures import Floats

MOST_STATIONS = 32
STATES = {"sender": BLUE, "has the data": GREEN, "lacks the data": RED, "receiver": GREY}

_WIDTH, _MOST_HEIGHT, _MARGIN, _LEGEND = 1000, 480, 30, 34  # pixels
_LONGEST_HOP = 150
_RADIUS = 13
_MOST_LABELS = 24
_STEPS = 100


def nearest(stations: int, links: Mapping[Pair, float]) -> list[int]:
    """The stations to draw: all of them, or those that are the fewest hops from the sender."""
    neighbours = defaultdict(list)
    for source, listener in links:
        neighbours[source].append(listener)
    found = [0]
    for station in found:
        if len(found) < MOST_STATIONS:
            found += sorted(set(neighbours[station]) - set(found))
    return sorted(list(dict.fromkeys([*found, *range(stations)]))[:MOST_STATIONS])


def draw_network(states: Mapping[int, str], links: Mapping[Pair, float]) -> tuple[str, int, int]:
    """SVG elements, with their width and height.

    `states` has a key of STATES for each station to draw, and `links` the loss of each link.
    """
    links = {pair: loss for pair, loss in links.items() if pair[0] in states and pair[1] in states}
    points = _layout(list(states), links)
    points -= points.min(axis=0)
    extent = points.max(axis=0)
    room = np.array([_WIDTH, _MOST_HEIGHT]) - 2 * _MARGIN
    scale = min(_LONGEST_HOP, *(room / np.maximum(extent, 1e-9)))
    corner = (_WIDTH - scale * extent[0]) / 2, _LEGEND + _MARGIN
    places = dict(zip(states, points * scale + corner, strict=True))
    height = round(scale * extent[1]) + 2 * _MARGIN + _LEGEND
    tables = list(tables_of(links.items()))
    drawn = [_link(name, loss, places, (name.listener, name.source) in links) for name, loss in tables]
    parts = [
        '<g font-size="13" text-anchor="middle">',
        *(line for line, _ in drawn),
        *(label for _, label in drawn if len(drawn) <= _MOST_LABELS),
        *(_station(places[k], STATES[state], str(k)) for k, state in states.items()),
        *_legend([state for state in STATES if state in states.values()]),
        "</g>",
    ]
    return "\n".join(parts), _WIDTH, height


def _layout(stations: list[int], links: Mapping[Pair, float]) -> Floats:
    """A row of x and y for each station, in hops. The picture is wide, with the sender towards the left."""
    distances, count = _distances(stations, links), len(stations)
    points = _first_guess(distances, complete=len(links) == count * (count - 1))
    weights = (1 - np.eye(count)) / (distances + np.eye(count)) ** 2
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(_STEPS):
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        pulls = weights * distances / np.maximum(apart, 1e-9)
        points = inverse @ (np.diag(pulls.sum(axis=1)) - pulls) @ points
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return np.asarray(points * np.where(points[0] > 0, -1, 1))


def _first_guess(distances: Floats, *, complete: bool) -> Floats:
    """A circle where all hear all, and otherwise classical scaling."""
    count = len(distances)
    angles = 2 * np.pi * np.arange(count) / count
    circle: Floats = np.c_[np.cos(angles), np.sin(angles)]
    if complete:
        return circle
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-0.5 * centring @ distances**2 @ centring)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    # Scaling puts stations with the same neighbours in one place, from which nothing would part them.
    crowded = (np.linalg.norm(points[:, None] - points, axis=2) + np.eye(count)).min() < 0.3
    return np.asarray(points + 0.2 * crowded * circle)


def _distances(stations: list[int], links: Mapping[Pair, float]) -> Floats:
    """The shortest way between any two, whichever way its links point."""
    row = {station: index for index, station in enumerate(stations)}
    distances = np.where(np.eye(len(stations)), 0.0, np.inf)
    for (source, listener), loss in links.items():
        distances[row[source], row[listener]] = 1 + loss
    distances = np.minimum(distances, distances.T)
    for via in range(len(stations)):
        distances = np.minimum(distances, distances[:, [via]] + distances[[via]])
    joined = np.isfinite(distances)
    return np.where(joined, distances, distances[joined].max() + 1)


def _link(name: LinkName, loss: float, places: Mapping[int, Floats], has_twin: bool) -> tuple[str, str]:
    """A line and its label. One that holds only one way is an arrow, beside that of the way back."""
    start, end = places[name.source], places[name.listener]
    along = (end - start) / max(float(np.linalg.norm(end - start)), 1e-9)
    across = np.array([-along[1], along[0]])
    shift = across * 3.5 * (has_twin and not name.both_ways)
    start, end = start + shift + _RADIUS * along, end + shift - _RADIUS * along
    shape = f"M{_xy(start)} L{_xy(end)}"
    if not name.both_ways:
        shape += f" M{_xy(end - 9 * along + 4 * across)} L{_xy(end)} L{_xy(end - 9 * along - 4 * across)}"
    line = (
        f'<path d="{shape}" fill="none" stroke="{INK}" stroke-width="{0.7 + 1.6 * (1 - loss) ** 2:.1f}" '
        f'opacity="{0.25 + 0.5 * (1 - loss):.2f}"/>'
    )
    # Off the middle, where two links that cross would put their labels on each other.
    x, y = 0.57 * start + 0.43 * end + 2.5 * shift
    text = f"{100 * loss:.3g}%"
    backing = f'<rect x="{x - 4 * len(text) - 2:.0f}" y="{y - 7:.0f}" width="{8 * len(text) + 4}" height="14"'
    return (
        line,
        f'{backing} fill="white" rx="4"/><text x="{x:.0f}" y="{y + 4:.0f}" font-size="11">{text}</text>',
    )


def _station(place: Floats, colour: str, name: str) -> str:
    (x, y), size = place, 13 if len(name) < 3 else 10
    return (
        f'<circle cx="{x:.0f}" cy="{y:.0f}" r="{_RADIUS}" fill="{colour}" stroke="white" stroke-width="2"/>'
        f'<text x="{x:.0f}" y="{y + 4.5:.1f}" fill="white" font-size="{size}">{name}</text>'
    )


def _legend(states: list[str]) -> Iterator[str]:
    for index, state in enumerate(states):
        x = _WIDTH // 2 + 140 * index - 70 * len(states) + 20
        yield f'<circle cx="{x}" cy="16" r="6" fill="{STATES[state]}"/>'
        yield f'<text x="{x + 12}" y="20" text-anchor="start" fill="{INK}">{state}</text>'


def _xy(point: Floats) -> str:
    return f"{point[0]:.1f},{point[1]:.1f}"
