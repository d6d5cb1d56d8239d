"""Version 2 of the wire format, encrypted. docs/keys.md is the specification.

Every station seals with a key of its own, which follows from the shared key and a salt. All frames but data
carry the whole salt, so they open by themselves. Data frames are many, so they carry only its first bytes,
the hint, and leave out their transfer. Both are learned from any offer, for which earlier data waits.

To the cores, the number of an encrypted transfer has the bit ENCRYPTED, which no other frame can give it.
So nothing that is merely keyed can enter such a transfer, or be sent in it.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from turncast.node.wire import version2
from turncast.node.wire.batch import Batch
from turncast.node.wire.checks import Check
from turncast.node.wire.ciphers import (
    COUNTER,
    COUNTERS,
    MISSING,
    SALT,
    TAG,
    Cipher,
    Sealer,
    derive,
    installed,
)
from turncast.node.wire.frames import ENCRYPTED, Data, DataRun, Frame, FrameError, Parameters
from turncast.node.wire.version2 import CALL, MEDIUM, OFFER, WIDE

TYPE = 0x38  # the first byte, less the kind of frame
_HINT = 2
_SHORT, _LONG = 1 + _HINT + COUNTER, 1 + SALT + COUNTER  # the header of data, and of the rest
_HEAD = 5  # of a keyed body: the first byte, and the transfer
_MOST_SEALERS = 256
_MOST_SENDERS = 1_024


class KeyAwaited(FrameError):
    """Data of a sender whose offers have not been heard."""


def hint(frame: bytes) -> bytes | None:
    """What the frames of one sender share, if they are encrypted."""
    return frame[1 : 1 + _HINT] if frame[0] >> 4 == TYPE >> 4 else None


class OpenedRun(list[bytes]):
    """Data frames of one block, with what they say."""

    parsed: DataRun


class _Sender(NamedTuple):
    cipher: Cipher
    transfer: bytes


class Envelope(Check):
    """Stands in for the keyed hash: takes and gives the bodies of keyed frames."""

    def __init__(self, key: bytes) -> None:
        super().__init__(key)
        self.size = _LONG - 1 + TAG  # what it adds to any body but that of data
        self._secret = key
        self._sealers: OrderedDict[bytes, Sealer] = OrderedDict()  # by transfer
        self._senders: dict[bytes, dict[bytes, _Sender]] = {}  # by hint and salt
        self._salts: OrderedDict[bytes, None] = OrderedDict()  # theirs, by when they last opened a frame

    def seal(self, bodies: Iterable[bytes], mask: int = 0) -> list[bytes]:
        """Bodies of one kind and transfer."""
        bodies = list(bodies)
        first, kind = bodies[0][:1], bodies[0][0] ^ TYPE
        # Keys change at an offer, long before they must, so that no data has to wait for the new salt.
        sealer = self._sealer(bodies[0][1:_HEAD], COUNTERS // 2 if kind in (OFFER, CALL) else len(bodies))
        if kind <= WIDE:
            return sealer.seal(first + sealer.salt[:_HINT], [body[_HEAD:] for body in bodies])
        return sealer.seal(first + sealer.salt, [body[1:] for body in bodies])

    def seal_table(self, table: NDArray[np.uint8], mask: int = 0) -> Sequence[bytes]:
        flat, size = table.tobytes(), table.shape[1]
        sealer = self._sealer(flat[1:_HEAD], len(table))
        texts = [flat[at + _HEAD : at + size - self.size] for at in range(0, len(flat), size)]
        frames = sealer.seal(flat[:1] + sealer.salt[:_HINT], texts)
        return Batch(b"".join(frames), len(frames[0]))

    def _sealer(self, transfer: bytes, frames: int) -> Sealer:
        sealer = self._sealers.pop(transfer, None)
        if sealer is None or sealer.left < frames:
            sealer = Sealer(self._secret)
        self._sealers[transfer] = sealer
        if len(self._sealers) > _MOST_SEALERS:
            self._sealers.popitem(last=False)
        return sealer

    def open(self, frame: bytes, *, masked: bool = False) -> tuple[bytes, int]:
        if (kind := frame[0] ^ TYPE) <= WIDE:
            transfer, (text,) = self.open_data([frame])
            return frame[:1] + transfer + text, 0
        salt = frame[1 : 1 + SALT]
        known = self._senders.get(salt[:_HINT], {}).get(salt)
        cipher = known.cipher if known else Cipher(derive(self._secret, salt))
        (text,) = cipher.open_frames([frame], _LONG)
        if kind in (OFFER, CALL):
            self._learn(salt, _Sender(cipher, text[: _HEAD - 1]))
        return frame[:1] + text, 0

    def open_data(self, frames: Sequence[bytes]) -> tuple[bytes, list[bytes]]:
        """The transfer and the texts of frames with one hint."""
        senders = self._senders.get(frames[0][1 : 1 + _HINT])
        if senders is None:
            raise KeyAwaited("encrypted data of a transfer that has not been offered")
        for salt, (cipher, transfer) in senders.items():  # more than one only by chance
            try:
                texts = cipher.open_frames(frames, _SHORT)
            except FrameError as error:
                failure = error
            else:
                self._salts.move_to_end(salt)
                return transfer, texts
        raise failure

    def _learn(self, salt: bytes, sender: _Sender) -> None:
        self._senders.setdefault(salt[:_HINT], {})[salt] = sender
        self._salts[salt] = self._salts.pop(salt, None)
        if len(self._salts) > _MOST_SENDERS:
            oldest, _ = self._salts.popitem(last=False)
            del self._senders[oldest[:_HINT]][oldest]
            if not self._senders[oldest[:_HINT]]:
                del self._senders[oldest[:_HINT]]


class Wire(version2.Wire):
    check: Envelope
    protection = "encryption"

    def __init__(self, key: bytes) -> None:
        super().__init__(key)
        self._saving = _LONG - _SHORT + _HEAD - 1  # of a data frame
        self._growth = (envelope := Envelope(key)).size - self.check.size
        self.check, self._type = envelope, TYPE

    def _head(self, kind: int, transfer: int) -> bytes:
        return super()._head(kind, transfer & ~ENCRYPTED)

    def _kind(self, frame: bytes, kinds: int, least: int) -> int:
        if (kind := frame[0] ^ TYPE) >= kinds:
            raise FrameError("unknown kind of frame")
        if len(frame) < least + self.check.size - self._saving * (kind <= WIDE):
            raise FrameError("too short for a frame")
        if not installed():
            raise FrameError(f"encrypted, which {MISSING}")
        return kind

    def data_size(self, parameters: Parameters) -> int:
        return super().data_size(parameters) - self._saving

    def least_mtu(self) -> int:
        return super().least_mtu() + self._growth

    def parse(self, frame: bytes) -> Frame:
        parsed = super().parse(frame)
        return parsed._replace(transfer=parsed.transfer | ENCRYPTED)

    @staticmethod
    def run_key(frame: bytes) -> object:
        """What data frames must share to be opened together, or None for any other frame."""
        return (len(frame), frame[: 1 + _HINT]) if MEDIUM <= frame[0] ^ TYPE <= WIDE else None

    def runs(self, frames: list[bytes]) -> Iterator[Sequence[bytes]]:
        """Frames with one `run_key`, block by block. If any needs a closer look, all come as they are."""
        try:
            self.parse(frames[0])
            _, texts = self.check.open_data(frames)
        except FrameError:
            yield frames
            return
        # A text has sequence 2, block, packet 2, and in a wide frame the count of sources.
        packet, row = (4, 6) if frames[0][0] ^ TYPE == MEDIUM else (6, 10)
        size, start = len(texts[0]), 0
        for _, alike in groupby(texts, lambda text: text[2:packet] + text[packet + 2 : row]):
            data = b"".join(alike)
            count = len(data) // size
            run, start = OpenedRun(frames[start : start + count]), start + count
            last = self.parse(run[-1])
            assert isinstance(last, Data)
            sequences, packets = (np.ndarray(count, ">u2", data, at, (size,)) for at in (0, packet))
            rows = np.ndarray((count, size - row), np.uint8, data, row, (size, 1))
            run.parsed = DataRun(last, packets.tolist(), rows.tobytes(), np.diff(sequences).tolist())
            yield run
