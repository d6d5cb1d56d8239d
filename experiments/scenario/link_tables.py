"""The [link.A-B] and [link.A-to-B] tables: their names, and the links that each one stands for."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from turncast.node.quantities import shown

Pair = tuple[int, int]  # a link's source and its listener

# Word processors turn a hyphen into a dash.
_NAME = re.compile(r"\s*([0-9]{1,9})[\s_]*(?:([-‐-―−])|[-‐-―−_\s]*to[-‐-―−_\s]*)[\s_]*([0-9]{1,9})\s*", re.I)


class LinkName(NamedTuple):
    source: int
    listener: int
    both_ways: bool

    @classmethod
    def parse(cls, text: str) -> "LinkName":
        """From what follows "link.", such as "1-2" or "1-to-2"."""
        if not (name := _NAME.fullmatch(text[:100])):
            raise ValueError(
                f"{shown(f'link.{text}')} names no link. Write [link.A-B] for both ways, or [link.A-to-B] "
                "for one way, with stations from 0."
            )
        link = cls(int(name[1]), int(name[3]), name[2] is not None)
        if link.source == link.listener:
            raise ValueError(f"[{link}] joins a station to itself. Name two stations, or remove the table.")
        return link

    @property
    def pairs(self) -> list[Pair]:
        there = self.source, self.listener
        return [there, there[::-1]] if self.both_ways else [there]

    def __str__(self) -> str:
        return f"link.{self.source}-{'' if self.both_ways else 'to-'}{self.listener}"


class LinkTables:
    """The tables as someone wrote them. `place` starts a message with the line of a table, given its name."""

    def __init__(self, place: Callable[[str], str]) -> None:
        self._place = place
        self._tables: dict[str, dict[str, Any]] = {}

    def table(self, name: str) -> dict[str, Any]:
        """The values of a table such as "1-2", for the caller to fill in."""
        return self._tables.setdefault(name, {})

    def links(self, receivers: int) -> dict[Pair, dict[str, Any]]:
        """The values of each link that the tables name."""
        names: dict[Pair, str] = {}
        for name in self._tables:
            try:
                names |= dict.fromkeys(_pairs(name, receivers, names), name)
            except ValueError as error:
                raise ValueError(f"{self._place(f'link.{name}')}{error}") from None
        return {pair: self._tables[name] for pair, name in names.items()}


def _pairs(name: str, receivers: int, taken: Mapping[Pair, str]) -> list[Pair]:
    link = LinkName.parse(name)
    if (last := max(link.source, link.listener)) > receivers:
        raise ValueError(
            f"[{link}] names station {last}, but with receivers = {receivers} the stations are 0 to "
            f"{receivers}. Give at least {last} receivers, or remove the table."
        )
    for source, listener in link.pairs:
        if (source, listener) in taken:
            raise ValueError(
                f"[{link}] and [link.{taken[source, listener]}] both describe the link from {source} to "
                f"{listener}. Keep one, or write [link.{source}-to-{listener}] and "
                f"[link.{listener}-to-{source}] for a link that differs each way."
            )
    return link.pairs


def tables_of(links: Iterable[tuple[Pair, Any]]) -> Iterator[tuple[LinkName, Any]]:
    """The fewest tables that say the same: one for both ways, wherever the two have equal values."""
    values: Mapping[Pair, Any] = dict(links)
    for (source, listener), own in values.items():
        both_ways = (listener, source) in values and values[listener, source] == own
        if source < listener or not both_ways:
            yield LinkName(source, listener, both_ways), own
