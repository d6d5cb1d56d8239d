"""Standard output and standard error for a station, which must outlive both.

A disk fills, a terminal goes away, or the reader of a pipe exits. What cannot be written then is dropped, and
later lines are tried again.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO

import click


class Output:
    """`complain` is told of the first failure."""

    def __init__(self, *, err: bool, complain: Callable[[str], None] = lambda reason: None) -> None:
        self._err, self._complain = err, complain
        self._complained = self._torn = False

    @property
    def _stream(self) -> TextIO | None:
        return sys.stderr if self._err else sys.stdout

    @property
    def is_terminal(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def write(self, text: str) -> None:
        if (stream := self._stream) is None:
            return self._fail("it is closed")
        try:
            # Only a part of the line that failed may have been written.
            click.echo("\n" * self._torn + text, err=self._err, nl=False)
            self._torn = False
        except OSError as error:
            _drop_buffer(stream)
            self._torn = True
            self._fail(error.strerror or str(error))

    def _fail(self, reason: str) -> None:
        if not self._complained:
            self._complained = True
            self._complain(reason)


def _drop_buffer(stream: TextIO) -> None:
    """Or else every later flush would fail on it again, including that at exit."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        original = os.dup(stream.fileno())
        try:
            os.dup2(nowhere.fileno(), stream.fileno())
            stream.flush()
        finally:
            os.dup2(original, stream.fileno())
            os.close(original)
