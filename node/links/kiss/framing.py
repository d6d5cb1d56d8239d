"""KISS: frames on a byte stream, between a host and its modem."""

from enum import IntEnum

LONGEST_FRAME = 65_535

_END, _ESCAPE = b"\xc0", b"\xdb"
_ESCAPED_END, _ESCAPED_ESCAPE = b"\xdb\xdc", b"\xdb\xdd"
_LONGEST_ESCAPED = 1 + 2 * LONGEST_FRAME


class Command(IntEnum):
    """A frame's first byte. Its upper half is the modem's radio port, of which we use the first."""

    DATA = 0
    TXDELAY = 1
    PERSISTENCE = 2


def encode(frame: bytes, command: Command = Command.DATA) -> bytes:
    escaped = frame.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END)
    return _END + bytes([command]) + escaped + _END


class Deframer:
    """Takes a stream in any pieces. Leaves out commands, and frames that are empty, broken or overlong."""

    def __init__(self) -> None:
        # None until the next delimiter: a stream may start in the middle of a frame, or never end one.
        self._open: bytearray | None = None

    def feed(self, data: bytes) -> list[bytes]:
        """The data frames that these bytes complete."""
        frames = []
        for index, piece in enumerate(data.split(_END)):
            if index:
                if self._open and (frame := _decode(bytes(self._open))):
                    frames.append(frame)
                self._open = bytearray()
            if self._open is not None and len(self._open) + len(piece) <= _LONGEST_ESCAPED:
                self._open += piece
            else:
                self._open = None
        return frames


def _decode(escaped: bytes) -> bytes | None:
    if escaped[0] != Command.DATA:
        return None
    if escaped.count(_ESCAPE) != escaped.count(_ESCAPED_END) + escaped.count(_ESCAPED_ESCAPE):
        return None
    frame = escaped[1:].replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    return frame if len(frame) <= LONGEST_FRAME else None
