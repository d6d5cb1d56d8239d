"""What a station shows and logs while it runs: warnings, outcomes and the progress line.

The transfer matters more than any of these. One that cannot be written is mentioned once, and nothing stops.
"""

import errno
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from turncast.cli.output import Output
from turncast.cli.progress import ProgressLine
from turncast.node import events
from turncast.node.quantities import format_address, printable

if TYPE_CHECKING:
    from asyncio import TimerHandle

    from turncast.experiments.runs.logs import LogWriter
    from turncast.node import Event, Progress, ReceiveEnded

_TERMINAL_INTERVAL, _PLAIN_INTERVAL = 0.2, 2.0  # seconds between progress lines
_TICK = 1.0  # seconds after which a terminal's line is redrawn, though there is no news
_NO_FAULT_OF_THE_NAME = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE, errno.EIO)


class Console(logging.Handler):
    """Results go to standard output. Standard error has one progress line, redrawn on a terminal, and whole
    lines for all else."""

    def __init__(self, verb: str, quiet: bool, log: Path | None) -> None:
        super().__init__(logging.WARNING)
        self.opening = ""  # said with the first progress, and so never before a refusal
        self.on_result: Callable[[ReceiveEnded], None] = lambda ended: None
        self._verb, self._quiet, self._log = verb, quiet, log
        self._errors = Output(err=True)
        self._results = Output(err=False, complain=self._lose_results)
        self._writer: LogWriter | None = None
        self._terminal = self._errors.is_terminal
        self._line: ProgressLine | None = None
        self._drawn = False
        self._next_draw = 0.0
        self._ticker: TimerHandle | None = None
        self._dropped: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        self.say(f"turncast: {record.getMessage()}")

    def result(self, line: str, *, err: bool = False) -> None:
        self.clear()
        (self._errors if err else self._results).write(line + "\n")

    def _lose_results(self, reason: str) -> None:
        self.say(f"turncast: Cannot write to standard output: {reason}. Going on without it.")

    def say(self, line: str) -> None:
        self.result(printable(line), err=True)

    def inform(self, line: str) -> None:
        if not self._quiet:
            self.say(line)

    def clear(self) -> None:
        if self._drawn:
            self._errors.write("\r\x1b[K")
            self._drawn = False

    def dropped(self, reason: str) -> None:
        if reason not in self._dropped:
            self._dropped.add(reason)
            self.inform(f"turncast: Ignoring a frame, and any more like it: {reason}.")

    def progress(self, event: "Progress") -> None:
        if self.opening:
            self.inform(self.opening)
            self.opening = ""
        if self._quiet:
            return
        now = time.monotonic()
        if self._line is None:  # a transfer that is over at once needs no line
            self._line, self._next_draw = ProgressLine(self._verb), now + _TERMINAL_INTERVAL
        self._line.note(now, event.done, event.total)
        if now >= self._next_draw:
            self._draw()
        elif self._terminal and self._ticker is None:
            self._tick_later()

    def _draw(self) -> None:
        if self._line is None:
            return
        now = time.monotonic()
        text = self._line.text(now)
        self._errors.write(f"\r{text}\x1b[K" if self._terminal else f"{text}\n")
        self._drawn = self._terminal
        self._next_draw = now + (_TERMINAL_INTERVAL if self._terminal else _PLAIN_INTERVAL)
        if self._terminal:
            self._tick_later()

    def _tick_later(self) -> None:
        import asyncio

        if self._ticker is not None:
            self._ticker.cancel()
        self._ticker = asyncio.get_running_loop().call_later(_TICK, self._draw)

    def _show(self, event: "Event") -> None:
        match event:
            case events.Progress():
                self.progress(event)
            case events.Dropped():
                self.dropped(event.reason)
            case events.Listening():
                where = format_address((event.host, event.port)) if event.port else event.host
                self.inform(f"Listening on {where} as receiver {event.number}.")
            case events.Gap(block=0):
                self.say("turncast: The start of the stream was missed. Joining it here.")
            case events.Gap():
                self.say("turncast: The stream has a gap here. Going on after it.")
            case events.ReceiveEnded():
                self._line = self._ticker = None
                self.on_result(event)

    def _open_log(self, role: str, station: int | None, configuration: Mapping[str, Any]) -> None:
        from turncast.experiments.runs.logs import LogWriter

        try:
            self._writer = None if self._log is None else LogWriter(self._log, role, station, configuration)
        except OSError as error:
            if error.errno not in _NO_FAULT_OF_THE_NAME:
                raise
            self._lose_log(error)

    def _lose_log(self, error: OSError) -> None:
        self.say(f"turncast: {self._log}: {error.strerror}. Nothing more is logged.")
        self._close_log()

    def _close_log(self) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with suppress(OSError):
                writer.close()

    @contextmanager
    def observing(
        self, role: str, station: int | None, configuration: Mapping[str, Any]
    ) -> Iterator[Callable[["Event"], None]]:
        """A callback that logs each event and shows those that a person should see."""
        began = False

        def observe(event: "Event") -> None:
            nonlocal began
            began = True
            try:
                if self._writer is not None:
                    self._writer.write(event)
            except OSError as error:
                self._lose_log(error)
            self._show(event)

        self._open_log(role, station, configuration)
        try:
            yield observe
        except ConnectionError:  # no refusal: that nothing came is worth a record
            raise
        except (ValueError, OSError):
            if self._writer is not None and not began:
                self._writer.discard()
            raise
        finally:
            self._close_log()


@contextmanager
def showing(verb: str, quiet: bool, log: Path | None) -> Iterator[Console]:
    console, logger = Console(verb, quiet, log), logging.getLogger("turncast")
    logger.addHandler(console)
    try:
        yield console
    finally:
        logger.removeHandler(console)
        console.clear()
