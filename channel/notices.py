"""What the medium tells stations that ask for it: that their frames have left, and that the run is over.

A modem may hold frames back, and a rate may change, so only the medium knows when a frame leaves. A notice
is handed over like a frame whose source is the station itself, and so keeps to link time on both clocks.
It takes no airtime, and is in no log or digest.
"""

END = "end"  # what a station addresses a transmission to, to have every station told `ENDED` at its start
ENDED = b""


def sent_notice(frames: int) -> bytes:
    """That so many more of the station's frames have left its modem, or were dropped there."""
    return frames.to_bytes(4)


def frames_sent(notice: bytes) -> int:
    return int.from_bytes(notice)
