"""Keeps the packets of unfinished blocks on the disk, so that a restart costs few of them.

The flow can copy what it holds to a cache, but has no clock and does not know which caches last. This module
gives it the cache, says when to save, and decides at the end whether the cache is worth keeping.

A transfer may have two caches in turn. While it could still be a recording it is *unproven*, and has one of
its own, which gets no more of the disk than it has of the memory. Once its sink is open, that moves into the
sink's cache.

A block is on the disk twice while it is written to its file, and the manifest's block until the end. Those
copies must not fill a disk that the files would fit, so without room for them nothing is saved early.
"""

from contextlib import suppress

from turncast.node.core import SECOND
from turncast.node.delivery.cache import DiskCache
from turncast.node.events import Status
from turncast.node.flow.inflow import Inflow

DOUBLED_BLOCKS = 2
_INTERVAL = SECOND  # a kill costs the packets of this long at most, or on a fast link of twice that
_SAVED_AT_ONCE = 4 << 20  # bytes. More means a fast link, whose new blocks will be whole before the next save


class Checkpoints:
    def __init__(self, inflow: Inflow) -> None:
        self.cache: DiskCache | None = None
        self.has_room = True  # for `DOUBLED_BLOCKS`, beside all that is still to be written
        self._inflow = inflow
        self._saved_at: int | None = 0  # None if the interval is to start with the first packet

    @property
    def lasting(self) -> bool:
        """Whether a later attempt can find what is saved."""
        return self.cache is not None and self.cache.lasting

    @property
    def saving(self) -> bool:
        """Whether copies are made while the transfer runs."""
        return self.lasting and self.has_room

    def use_unproven(self, cache: DiskCache) -> None:
        with suppress(OSError):  # then the packets are sent again
            self._inflow.use(cache, spills=False)
            self.cache = cache
        self._saved_at = None

    def use(self, cache: DiskCache) -> None:
        """Change to the sink's cache."""
        self._inflow.use(cache, spills=True)
        if self.cache is not None:
            cache.take_over(self.cache)
        self.cache = cache

    def save_if_due(self, now: int) -> None:
        if self._saved_at is None:
            self._saved_at = now
        elif now >= self._saved_at + _INTERVAL and self.saving:
            self._saved_at = now
            self._inflow.save(everything=self._inflow.weight < _SAVED_AT_ONCE)

    def close_unproven(self, *, keep: bool) -> None:
        if self.cache is None:
            return
        if keep:
            with suppress(OSError):
                self._inflow.save()
        self.cache.close(keep=keep)
        self.cache = None
        self._inflow.forget()

    def keep_for_later(self, status: Status) -> None:
        """The transfer has ended with `status` before its sink had everything."""
        if not self.lasting:
            return
        if status is Status.UNACCEPTABLE:  # or the same bytes would be refused in every later attempt
            self._inflow.discard()
        self._inflow.save()
