"""Why a file was left out, and how a receiver says so in few bytes."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from turncast.node.events import Status
from turncast.node.wire.fields import encode_number, parse_number
from turncast.node.wire.manifest import Entry, printable

_MOST_NAMED = 20  # in one line of text
_CAUSES = 16  # that a note has room for


class Cause(IntEnum):
    """A note carries these numbers."""

    EXISTS = 0
    CLASH = 1
    OBSTRUCTED = 2
    UNWRITABLE = 3
    CORRUPT = 4
    MISSED = 5
    UNSENT = 6
    SUPERSEDED = 7


_MEANINGS = {
    Cause.EXISTS: (Status.EXISTS, "exists and differs. Use --overwrite to replace it"),
    Cause.CLASH: (Status.UNWRITABLE, "clashes with another name, which the disk takes for the same"),
    Cause.OBSTRUCTED: (Status.UNACCEPTABLE, "has something of another kind in its way"),
    Cause.UNWRITABLE: (Status.UNWRITABLE, "was refused by the disk"),
    Cause.CORRUPT: (Status.CORRUPT, "does not match its SHA-256"),
    Cause.MISSED: (Status.BEHIND, "did not arrive whole"),
    Cause.UNSENT: (Status.INCOMPLETE, "was left out by the sender"),
    Cause.SUPERSEDED: (Status.EXISTS, "has since come in a later transfer, whose version stays"),
}


class Fault(NamedTuple):
    cause: Cause
    particulars: str = ""  # said in place of the cause's own words, at the receiver

    @property
    def status(self) -> Status:
        return _MEANINGS[self.cause][0]

    @property
    def reason(self) -> str:
        return self.particulars or _MEANINGS[self.cause][1]


class Unfit(Exception):
    """One entry cannot be stored. The others may be."""

    def __init__(self, cause: Cause, particulars: str = "") -> None:
        self.fault = Fault(cause, particulars)


def describe(entries: Sequence[Entry], faults: Mapping[int, Fault], total: int) -> str:
    """Names the first few of `total` that were left out."""
    named = sorted(faults)[:_MOST_NAMED]
    sentences = [f"{printable(entries[index].name)} {faults[index].reason}." for index in named]
    if total > len(named):
        sentences.append(f"{total:,} left out in all.")
    return " ".join(sentences)


def encode_note(faults: Mapping[int, Fault], most_bytes: int) -> bytes:
    """How many were left out, and then as many of them as fit."""
    note, previous = encode_number(len(faults)), 0
    if not faults or len(note) > most_bytes:
        return b""
    for index in sorted(faults)[:_MOST_NAMED]:
        longer = note + encode_number((index - previous) * _CAUSES + faults[index].cause)
        if len(longer) > most_bytes:
            break
        note, previous = longer, index
    return note


def explain_note(entries: Sequence[Entry], note: bytes) -> str:
    """As much as makes sense of it: the note comes from another station."""
    faults: dict[int, Fault] = {}
    total = index = 0
    with suppress(IndexError, ValueError):
        total, at = parse_number(note, 0)
        while at < len(note):
            number, at = parse_number(note, at)
            index += number // _CAUSES
            if index < len(entries) and number % _CAUSES in _MEANINGS:
                faults[index] = Fault(Cause(number % _CAUSES))
    return describe(entries, faults, min(total, len(entries)))
