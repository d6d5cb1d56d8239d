async def stop_and_wait(station):
    """Send each piece again and again, until every receiver has acknowledged it."""
    size = station.mtu - 5
    if station.number == 0:
        for index, at in enumerate(range(0, len(station.data) + size, size)):  # the last piece is empty
            label, waiting, timeout = index.to_bytes(4), set(range(1, station.receivers + 1)), 0.25
            while waiting:
                await station.send(b"D" + label + station.data[at : at + size])
                timeout += 0.25  # longer with each try, since the delay is unknown
                while waiting and (ack := await station.receive(timeout)):
                    if ack.startswith(b"A" + label):
                        waiting.discard(int.from_bytes(ack[5:]))
        return
    pieces = {}
    while frame := await station.receive():
        if frame.startswith(b"D"):
            label, piece = frame[1:5], frame[5:]
            pieces[label] = piece
            if not piece:
                station.deliver(b"".join(pieces.values()))
            await station.sleep(station.number * station.airtime(8))  # a slot each, so that none collide
            await station.send(b"A" + label + station.number.to_bytes(2))
