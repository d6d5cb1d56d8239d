"""What the channel tells stations that ask for it: that their frames have left, and that the run is over.

A modem may hold frames back, and a rate may change, so only the medium knows when a frame leaves. A notice
is handed over like a frame whose source is the station itself, and so keeps to link time on both clocks.
It takes no airtime, and is in no log or digest.
"""

ENDED = b""
TURN = b"T"  # from live/lockstep.py: all that is due by now has come, so act and answer

# What a station may address a transmission to. Only its start counts.
END = "end"  # every station is to be told `ENDED` then
ANSWER = "answer"  # to a `TURN`: the station's next deadline, or -1 if it has none


def sent_notice(frames: int) -> bytes:
    """That so many more of the station's frames have left its modem, or were dropped there."""
    return frames.to_bytes(4)


def frames_sent(notice: bytes) -> int:
    return int.from_bytes(notice)
