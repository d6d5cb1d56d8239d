"""What every version of the wire format does, and what they do alike."""

from collections.abc import Sequence
from typing import ClassVar

from turncast.node.core import ceil_div
from turncast.node.events import Status
from turncast.node.layers import Rows
from turncast.node.settings import FILE_FIELDS, MAX_BLOCKS, Geometry
from turncast.node.wire.checks import KEYED, Check
from turncast.node.wire.frames import Data, Frame, FrameError, Offer, Page, Parameters, Report

STATUSES = tuple(Status)[: list(Status).index(Status.SILENT)]


class Encoding:
    """Makes and reads the frames of one version, under one key or none. docs/protocol.md specifies them."""

    version: ClassVar[int]
    protection: ClassVar[str] = "a key"  # what it is called when it is keyed

    def __init__(self, key: bytes | None = None) -> None:
        self.check = Check(key)
        self.keyed = self.check.keyed
        self._type = self.version << 4 | KEYED * self.keyed

    def encode(self, frame: Frame) -> bytes:
        raise NotImplementedError

    def parse(self, frame: bytes) -> Frame:
        """Tests the check, then the length, then the meaning."""
        raise NotImplementedError

    def data_size(self, parameters: Parameters) -> int:
        raise NotImplementedError

    def encode_run(
        self, parameters: Parameters, first: Data, spacing: int, packets: Sequence[int], rows: Rows
    ) -> Sequence[bytes]:
        """Data frames of one block, one every `spacing`, of which the first is placed as `first` is."""
        raise NotImplementedError

    def pages(self, offer: Offer, most: int) -> list[Page]:
        """The offer in frames of at most so many bytes."""
        raise NotImplementedError

    def report_size(self, blocks: int, receiver: int = 1, round: int = 0) -> int:
        """Room for a report, by receivers up to this number, on so many blocks."""
        raise NotImplementedError

    def encode_report(self, report: Report, room: int) -> bytes:
        """Leaves out what matters least, until it fits."""
        raise NotImplementedError

    def least_mtu(self) -> int:
        """That offers and reports need."""
        raise NotImplementedError

    def data_columns(self, first: int) -> tuple[Sequence[int], int, slice | None] | None:
        """For a data frame with this first byte: the places of the bytes that neighbours of one block share,
        where its packet number is, and its sequence."""
        raise NotImplementedError

    def _kind(self, frame: bytes, kinds: int, least: int) -> int:
        kind = frame[0] ^ self._type if frame else 0
        if kind >> 4:
            raise FrameError(f"not version {self.version} of the wire format")
        if kind >= kinds:
            raise self.check.mismatch(frame[0])
        if len(frame) < least + self.check.size:
            raise FrameError("too short for a frame")
        return kind


def row_size(geometry: Geometry) -> int:
    bits = geometry.field_bits
    symbols = ceil_div(8 * geometry.payload, bits)
    return ceil_div(symbols * bits, 8)


def status_of(code: int, known: int = len(STATUSES)) -> Status:
    if code >= known:
        raise FrameError("unknown status")
    return STATUSES[code]


def offered_geometry(packets: int, payload: int, bits: int, size: int | None) -> Geometry:
    try:
        geometry = Geometry(packets, payload, bits)
    except ValueError:
        raise FrameError("offers blocks beyond the limits") from None
    if bits not in FILE_FIELDS:
        raise FrameError("offers a field that the file protocol does not use")
    if size is not None and not 0 < size <= MAX_BLOCKS * geometry.block_bytes:
        raise FrameError("offers a size beyond the limits")
    return geometry
