"""Many stations that send to station 0: their throughput on the medium, and what the textbooks say.

Throughput is the share of the time in which station 0 receives frames whole.
"""

import itertools
import math
from random import Random

from turncast.channel import Csma, Direction, Graph, Medium, MediumSettings

RATE, FRAME = 8_000_000, bytes(1_000)
AIRTIME, DELAY = 1_000_000, 1  # nanoseconds
CROWD = 400  # stations, for ALOHA
STATIONS, SLOTS = 5, 20  # for CSMA, and the slots that a frame and its delay fill
SLOT = AIRTIME // SLOTS + 1


def pure_aloha(load):
    """Abramson."""
    return load * math.exp(-2 * load)


def slotted_aloha(load):
    """Roberts."""
    return load * math.exp(-load)


def csma(p):
    """Each slot on a clear channel stays idle, or starts one good frame, or a collision."""
    idle, good = (1 - p) ** STATIONS, STATIONS * p * (1 - p) ** (STATIONS - 1)
    return good * AIRTIME / (SLOT * (idle + (1 - idle) * SLOTS))


def hidden(p):
    """Each station waits and talks by itself. A frame is good if all the others wait throughout it."""
    waiting = (1 - p) / p
    silent = waiting / (waiting + SLOTS) * (1 - p) ** (SLOTS - 1)
    return STATIONS * AIRTIME / (SLOT * (waiting + SLOTS)) * silent ** (STATIONS - 1)


def aloha_throughput(load, frames, *, slotted, seed=0):
    """Frames come as a Poisson process, `load` of them in a frame's time, to each station in turn."""
    links = {(k, 0): Direction(0) for k in range(1, CROWD + 1)}
    access = Csma(AIRTIME, persistence=1) if slotted else None  # nobody hears a carrier, so only slots remain
    medium = Medium(MediumSettings(RATE, Graph(CROWD + 1, links), seed, access=access))
    random, time, good = Random(seed), 0, 0
    for number in range(frames):
        time += round(random.expovariate(load / AIRTIME))
        good += len(medium.advance(time))
        medium.take_events()
        medium.transmit(1 + number % CROWD, time, [FRAME])
    return good * AIRTIME / time


def csma_throughput(p, frames, *, in_range, seed=0):
    """Each station offers another frame as soon as its last has left."""
    stations = range(1, STATIONS + 1)
    pairs = [(k, 0) for k in stations] + list(itertools.permutations(stations, 2)) * in_range
    graph = Graph(STATIONS + 1, dict.fromkeys(pairs, Direction(DELAY)))
    medium = Medium(MediumSettings(RATE, graph, seed, access=Csma(SLOT, p), notices=True))
    for station in stations:
        medium.transmit(station, 0, [FRAME])
    sent = good = 0
    while sent < frames:
        now = medium.deadline
        for _, listener, _, source in medium.advance(now):
            good += listener == 0
            if listener == source:
                sent += 1
                medium.transmit(source, now, [FRAME])
        medium.take_events()
    return good * AIRTIME / now
