"""A seeded, half-duplex broadcast medium, and the proxies that put it between real processes."""

from turncast.channel.air.medium import Medium
from turncast.channel.events import Aired, Fate, SideAired, Summary
from turncast.channel.loss import Bernoulli, BitErrors, GilbertElliott, LossTrace
from turncast.channel.settings import (
    Change,
    Direction,
    Graph,
    LinkSettings,
    MediumSettings,
    Outage,
    RateChange,
    RateTable,
    RateTrace,
    SideSettings,
)

__all__ = [
    "Aired",
    "Bernoulli",
    "BitErrors",
    "Change",
    "Direction",
    "Fate",
    "GilbertElliott",
    "Graph",
    "LinkSettings",
    "LossTrace",
    "Medium",
    "MediumSettings",
    "Outage",
    "RateChange",
    "RateTable",
    "RateTrace",
    "SideAired",
    "SideSettings",
    "Summary",
]
