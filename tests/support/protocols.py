"""Protocols of a user's own, in a file that other processes can load."""


async def roll_call(station):
    """Station 0 calls three times, and each receiver answers after a random pause in a slot of its own."""
    if station.number == 0:
        heard = 0
        for _ in range(3):
            await station.send(b"call")
            until = station.now + 0.9
            while await station.receive(until - station.now):
                heard += 1
        station.record("heard", heard)
        return
    while frame := await station.receive():
        if frame == b"call":
            await station.sleep(0.2 * station.number + station.random.uniform(0, 0.01))
            await station.send(station.random.randbytes(8))


async def chatter(station):
    """The receivers never stop, so only the end of the run decides how much they send."""
    if station.number == 0:
        await station.sleep(0.5)
        return
    while True:
        await station.sleep(0.02 + station.random.uniform(0, 0.01))
        await station.send(b"still here")


async def hurried(station):
    """Each frame takes far less time than a message to the channel and back."""
    for _ in range(500 if station.number == 0 else 0):
        await station.send(bytes(10))


async def failing(station):
    await station.sleep(0.25)
    if station.number == 2:
        station.record("quotient", 1 / (station.number - 2))
    await station.sleep(1)


async def waiting(station):
    await station.receive()
