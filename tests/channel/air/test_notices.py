from dataclasses import replace

from support.air import MS, drain, settings
from turncast.channel import Medium
from turncast.channel.notices import ENDED, frames_sent

FRAME = bytes(1000)  # a millisecond on the air


def notices(medium):
    return [(time, station, frame) for time, station, frame, source in drain(medium) if source == station]


def test_a_station_is_told_when_its_frames_have_left_or_were_dropped():
    medium = Medium(replace(settings(delay=[30 * MS]), notices=True, mtu=1000))
    medium.transmit(0, 5 * MS, [FRAME, FRAME, FRAME + b"!"])
    told = [(time, station, frames_sent(notice)) for time, station, notice in notices(medium)]
    assert told == [(5 * MS, 0, 1), (7 * MS, 0, 2)]


def test_every_station_is_told_of_the_end_at_the_same_time():
    medium = Medium(replace(settings(delay=[30 * MS, 10 * MS]), notices=True))
    medium.announce_end(40 * MS)
    assert notices(medium) == [(40 * MS, station, ENDED) for station in range(3)]
