"""Keeps a repeated transfer up to date with the files on disk.

A transfer's list of files and its hashes are fixed when it starts. So when the files change, a new transfer
takes its place on the same link. The old one just falls silent, since a close would tell a receiver that
waits for one transfer to stop waiting. Files that change all the time must not keep the others off the air,
so of any two transfers in a row, one runs for at least a whole pass.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NoReturn

from turncast.node.delivery.sources.file_source import FileSource
from turncast.node.delivery.sources.listing import Listing
from turncast.node.events import BurstSent, Event
from turncast.node.links.driver import Link, drive
from turncast.node.sending.file_sender import FileSender

_log = logging.getLogger("turncast")

_SHORTEST_REST = 0.2  # seconds between two looks at the disk
_REST_SHARE = 20  # times as long as a look took


class Repeater:
    """`core` sends `source`, and `make_core` makes a new transfer of a later one."""

    def __init__(
        self, core: FileSender, source: FileSource, make_core: Callable[[FileSource], FileSender]
    ) -> None:
        self.core, self._source, self._make_core = core, source, make_core
        self._sent = 0  # bytes, by this transfer
        self._last_was_whole = True
        self._complaint = ""
        self._rest = _SHORTEST_REST

    async def run(self, link: Link, on_event: Callable[[Event], None], start: int) -> NoReturn:
        """Until it is cancelled, or the link fails."""

        def note(event: Event) -> None:
            if isinstance(event, BurstSent):
                self._sent += event.packets * self.core.geometry.payload
            on_event(event)

        self._source.hold_small_files()
        with ExitStack() as files:
            while True:
                sending = asyncio.ensure_future(drive(self.core, link, note, start))
                watching = asyncio.ensure_future(self._await_successor())
                try:
                    done, _ = await asyncio.wait([sending, watching], return_when=asyncio.FIRST_COMPLETED)
                finally:
                    sending.cancel()
                    watching.cancel()
                    await asyncio.wait([sending, watching])
                if sending in done:
                    sending.result()  # which raises, since a repeated transfer has no end
                start, self._last_was_whole, self._sent = self.core.yield_link(link.now()), self._is_whole, 0
                files.close()
                self.core, self._source = watching.result()
                files.enter_context(self._source)

    @property
    def _is_whole(self) -> bool:
        return self._sent >= self._source.size

    async def _await_successor(self) -> tuple[FileSender, FileSource]:
        while True:
            try:
                await self._await_change()
                successor = await asyncio.to_thread(self._make_successor)
            except (OSError, ValueError) as error:  # as between removing a file and writing it anew
                if self._complaint != str(error):
                    _log.warning("Repeating the files as they were, since they cannot be sent now: %s", error)
                self._complaint = str(error)
            else:
                self._complaint = ""
                return successor

    async def _await_change(self) -> None:
        """A file may be in the middle of being written, so a change gets up to a pass in which to settle."""
        ours = seen = self._source.listing.fingerprint
        settled_by = 0
        while True:
            before, seen = seen, await self._look()
            if before == ours:
                settled_by = self._sent + self._source.size
            settled = seen != ours and (seen == before or self._sent >= settled_by)
            if settled and (self._last_was_whole or self._is_whole or self._source.all_left_out):
                return

    async def _look(self) -> bytes:
        await asyncio.sleep(self._rest)
        began = time.monotonic()
        listing = await asyncio.to_thread(Listing, self._source.paths)
        self._rest = max(_SHORTEST_REST, _REST_SHARE * (time.monotonic() - began))
        return listing.fingerprint

    def _make_successor(self) -> tuple[FileSender, FileSource]:
        with FileSource(self._source.paths) as source:  # it opens its files again as it needs them
            source.hold_small_files()
            return self._make_core(source), source
