"""A seeded, half-duplex broadcast medium, and the proxies that put it between real processes."""

from turncast.channel.access import Csma, DutyCycle, Tdma
from turncast.channel.air.medium import Medium
from turncast.channel.events import Aired, Fate, SideAired, Summary
from turncast.channel.loss import Bernoulli, BitErrors, Fades, GilbertElliott, LossTable, LossTrace
from turncast.channel.settings import (
    Change,
    DelayTable,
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
    "Csma",
    "DelayTable",
    "Direction",
    "DutyCycle",
    "Fades",
    "Fate",
    "GilbertElliott",
    "Graph",
    "LinkSettings",
    "LossTable",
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
    "Tdma",
]
