"""Saved `ping` output as each probe's reply: Unix's and Windows's pings, fping, irtt and their like.

Most pings number their probes and print nothing for a lost one, so losses are the gaps in the numbers, and
only the header and the summary tell of losses at either end. Windows prints a line for every probe and no
numbers, and routers a character. Whatever a logger put in front of a line is ignored.
"""

import re
from collections.abc import Iterator
from typing import TypeAlias

from turncast.node.quantities import shown

Replies: TypeAlias = list[str | None]  # what was printed for each probe's reply, or None if it was lost

_WRAP = 2**16  # ICMP sequence numbers have 16 bits
_OVERTAKING = 2_000  # a number at most this far behind the highest is a late reply, and not a wrap
_MAX_LINES = 2_000_000

_NUMBERED = re.compile(r"(?:icmp_[sr]eq[= ]|\bseq=|: \[)([0-9]{1,10})(?![0-9])(.*)", re.I)
_ANSWERED = re.compile(r"[ \[](?:ttl|hlim|time|rtt)[=<]|^\], [0-9]+ bytes", re.I)
_UNANSWERED = re.compile(r"BAD CHECKSUM|\bSENT \(|unreachable|exceeded", re.I)  # though it shows a TTL
_HEADER = re.compile(r"\bH?PING(?: \S|6?\().*\d|\[Connected\]")
# Only iputils counts from 1. Its header has no colon, except after the interface of "from ADDRESS eth0:".
_COUNTS_FROM_ZERO = re.compile(r"PING6?\(|HPING|\[Connected\]|^(?!.* from \S+ \S*: ).*: [0-9]+ data bytes")
_STATISTICS = re.compile(r"--- \S.* ---")
_TRANSLATED_SUMMARY = re.compile(r"\D*([0-9]{1,10})\D+([0-9]{1,10})\D.*%")
_IRTT_SUMMARY = re.compile(r"packets sent/received: ([0-9]{1,10})/([0-9]{1,10})")
_IRTT_JSON = re.compile(r'"seqno": ?[0-9]+,\s*"lost": ?"(true|false)')
_FPING_LIST = re.compile(r"^\S+ +: ((?:(?:-|[0-9]+\.[0-9]+|[0-9]+)(?: +|$))+)$", re.M)
_ROUTER_HEADER = re.compile(r"Sending [0-9]+, [0-9]+-byte ICMP Echos")
_SUMMARY = re.compile(r"\b([0-9]{1,10}) [^\d,:=]{4,40}, ([0-9]{1,10}) [^\d,:=]{4,40},.*%")
_WINDOWS_REPLY = re.compile(r"[^\W\d][=<][0-9]+ ?(?:ms|мс)|TTL=[0-9]")
_WINDOWS_LOSS = re.compile(
    r"timed out|unreachable|general failure|transmit failed|expired in transit|hardware error|no resources"
    r"|berschreitung|nicht erreichbar|allgemeiner fehler|attente de la demande|impossible de joindre"
    r"|tiempo de espera|inaccesible|richiesta scaduta|esgotado o tempo",
    re.I,
)
_WINDOWS_HEADER = re.compile(r"\bPinging \S|\b32 (?:bytes|octets|byte) \w+ ?\w* ?:\s*$", re.I)
_WINDOWS_SUMMARY = re.compile(r"= ([0-9]{1,10})[^=0-9m]{2}[^=0-9]{1,30}= ([0-9]{1,10})[^=0-9]{1,30}= [0-9]")
_SAMPLE = 2**16
_NUMBERED_SIGNS = re.compile(
    r"icmp_[sr]eq[= ][0-9]|\bseq=[0-9]|packets sent/received"
    r"|: \[[0-9]+\], |\bPING6?[ (].{0,300}bytes|packets transmitted"
)


def looks_like_ping(text: str) -> bool:
    sample = text[:_SAMPLE]
    if any(signs.search(sample) for signs in (_NUMBERED_SIGNS, _WINDOWS_REPLY, _IRTT_JSON, _ROUTER_HEADER)):
        return True
    # A table's status column may say "timed out" too.
    failures = [line for line in sample.split("\n") if _WINDOWS_LOSS.search(line)]
    return bool(_FPING_LIST.match(sample.lstrip()[:400]) or (failures and failures[0].rstrip().endswith(".")))


def read_replies(text: str, room: int) -> Replies:
    """Reading stops soon after `room` probes."""
    if text.count("\n") > _MAX_LINES:
        raise ValueError(f"ping's output may have {_MAX_LINES:,} lines. Use a shorter part.")
    sample = text[:_SAMPLE]
    if _NUMBERED_SIGNS.search(sample):
        return _read_numbered(text, room)
    if _IRTT_JSON.search(sample):
        return [None if probe[1] == "true" else probe[0] for probe in _IRTT_JSON.finditer(text)]
    if _ROUTER_HEADER.search(sample):
        rows = re.findall(r"^[!.UQM?&]+ *$", text, re.M)
        return [mark if mark == "!" else None for row in rows for mark in row.strip()]
    if _FPING_LIST.match(sample.lstrip()[:400]):
        times, _, others = text.strip().partition(" : ")[2].partition("\n")
        if others:
            raise ValueError("line 2 is about a second host or run. Keep one line of fping's list.")
        return [None if time == "-" else f"time={time} ms" for time in times.split()]
    return _read_windows(text)


def _lines(text: str) -> Iterator[tuple[int, str]]:
    # No ping writes longer lines, and the cut bounds the patterns' work.
    lines = enumerate(text.split("\n"), 1)
    return ((number, " ".join(line[:400].split())) for number, line in lines if line.strip())


class _Run:
    """The probes of one invocation of ping."""

    def __init__(self, first: int | None = None) -> None:
        self.whole = first is not None  # the header was seen, so nothing is missing from the start
        self.first = first
        self.replies: Replies = []

    def note(self, sequence: int, reply: str | None) -> None:
        if self.first is None or (sequence == 0 and self.first == 1 and not self.replies):
            self.first = sequence
        index = self._index(sequence)
        if index < 0:  # a late reply to a probe from before the capture began
            return
        self.replies += [None] * (index + 1 - len(self.replies))
        self.replies[index] = self.replies[index] or reply

    def restarts_at(self, sequence: int) -> bool:
        """Whether a reply with this number must belong to another run, whose header is missing."""
        if sequence > 1 or self.first is None or len(self.replies) < 2:
            return False
        index = sequence - self.first
        near_wrap = (self.first + len(self.replies) + _OVERTAKING) % _WRAP < 2 * _OVERTAKING
        if near_wrap and self.first + len(self.replies) > _WRAP // 2:
            return False
        return index < 0 or self.replies[index] is not None

    def close(self, sent: int, received: int, line: int, room: int, origin: int) -> None:
        """Add the losses at the ends, of which only the summary knows. Its ping counts from `origin`."""
        replies = len(self.replies) - self.replies.count(None)
        if self.first == 0 and len(self.replies) == sent + 1 and self.replies[0] is None:
            del self.replies[0]  # this ping counts from 1 after all
        if replies == received and sent >= len(self.replies):
            missing = min(sent - len(self.replies), room + 1)
            before = 0 if self.whole else min(missing, max((self.first or 0) - origin, 0))
            self.replies = [*[None] * before, *self.replies, *[None] * (missing - before)]
        # A reply may slip in between the last line printed and the summary.
        elif (self.whole or not self.replies) and abs(replies - received) > 1:
            raise ValueError(
                f"line {line} counts {received:,} replies, but the lines above it show {replies:,}. "
                "Save all of ping's output, without -q or -f."
            )

    def _index(self, sequence: int) -> int:
        assert self.first is not None
        ahead = (sequence - self.first - len(self.replies)) % _WRAP
        return len(self.replies) + (ahead - _WRAP if ahead >= _WRAP - _OVERTAKING else ahead)


def _read_numbered(text: str, room: int) -> Replies:
    replies: Replies = []
    run = _Run()
    hosts: set[str] = set()
    unfinished = text.count("\n") + 1  # the number of a last line that has no line end
    margin = None  # where the line above had its "--- statistics ---"
    for number, line in _lines(text):
        if probe := _NUMBERED.search(line):
            sequence, rest = int(probe[1]), probe[2]
            if rest.startswith("], "):  # fping, which interleaves the hosts that it is given
                hosts.update(line[: probe.start()].split()[-1:])
                if len(hosts) > 1:
                    raise ValueError(f"line {number} is about a second host. Keep the lines of one.")
            answered = bool(_ANSWERED.search(rest)) and not _UNANSWERED.search(line)
            if number == unfinished and not answered and len(rest) < 6:
                break  # cut short, perhaps in the middle of the number
            if answered and "DUP" not in rest.upper() and run.restarts_at(sequence):
                replies += run.replies
                run = _Run()
            run.note(sequence, line if answered else None)
        elif _HEADER.search(line):
            replies += run.replies
            run = _Run(0 if _COUNTS_FROM_ZERO.search(line) else 1)
        elif summary := (
            _SUMMARY.search(line)
            or _IRTT_SUMMARY.search(line)
            or (None if margin is None else _TRANSLATED_SUMMARY.match(line, margin))
        ):
            origin = 0 if "packets received" in line or "sent/" in line else 1
            run.close(int(summary[1]), int(summary[2]), number, room, origin)
            replies += run.replies
            run = _Run()
        margin = heading.start() if (heading := _STATISTICS.search(line)) else None
        if len(replies) + len(run.replies) > room:
            break
    return replies + run.replies


def _read_windows(text: str) -> Replies:
    replies: Replies = []
    run: list[tuple[int, str]] = []
    for number, line in _lines(text):
        summary = None if _WINDOWS_REPLY.search(line) else _WINDOWS_SUMMARY.search(line)
        if summary is None:
            run.append((number, line))
            continue
        sent, received = int(summary[1]), int(summary[2])
        # In any language, a line for each probe stands between two headings that end in a colon.
        headings = [at for at, (_, each) in enumerate(run) if each.endswith(":")][-2:]
        probes = run[headings[0] + 1 : headings[1]] if len(headings) == 2 else []
        counted = [_windows_reply(each) for _, each in probes]
        if probes and len(probes) == sent and sent - counted.count(None) <= received:
            replies += _known_lines(run[: headings[0]])[0] + counted
        else:
            counted, start = _known_lines(run)
            # Ctrl-Break prints a summary and goes on, and Ctrl-C leaves the last probe without a line.
            if start is not None and abs(sent - (len(counted) - start)) > 1:
                raise ValueError(
                    f"line {number} counts {sent:,} probes, but the lines above it show "
                    f"{len(counted) - start:,}. Save all of ping's output."
                )
            replies += counted
        run = []
    return replies + _known_lines(run)[0]


def _windows_reply(line: str) -> str | None:
    return line if _WINDOWS_REPLY.search(line) and not _WINDOWS_LOSS.search(line) else None


def _known_lines(lines: list[tuple[int, str]]) -> tuple[Replies, int | None]:
    """Probes that no summary vouches for, and where those after the last header begin."""
    replies: Replies = []
    start, unknown, inside = None, "", False
    for number, line in lines:
        if _WINDOWS_LOSS.search(line) or _WINDOWS_REPLY.search(line):
            if unknown:
                raise ValueError(
                    f"{unknown} is neither a reply nor a loss that we know. "
                    "Keep ping's summary, or run it in English."
                )
            replies.append(_windows_reply(line))
            inside = True
        elif _WINDOWS_HEADER.search(line):
            start, unknown, inside = len(replies), "", False
        elif inside and not unknown:
            unknown = f"line {number}, {shown(line)},"
    return replies, start
