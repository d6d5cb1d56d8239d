"""Pure ALOHA: every receiver talks at random, and station 0 counts the frames that get through.

    turncast sweep --protocol-from aloha.py:aloha --loss 0 --vary receivers=10,25,50,100,200 --plot throughput

With an offered load of G, theory gives a throughput of G * exp(-2 * G), at most 18.4% at G = 0.5.
"""

FRAME = bytes(100)
LOAD = 0.01  # the share of the time for which each receiver talks
LENGTH = 10_000  # of the run, in frame times


async def aloha(station):
    frame_time = station.airtime(len(FRAME))
    if station.number > 0:
        while True:
            await station.sleep(station.random.expovariate(LOAD / (1 - LOAD) / frame_time))
            await station.send(FRAME)
    await station.receive()  # counting starts here, so that the link's delay does not count
    heard, end = 0, station.now + LENGTH * frame_time
    while await station.receive(timeout=end - station.now):
        heard += 1
    station.record("throughput", heard / LENGTH)
    station.record("offered_load", LOAD * station.receivers)
