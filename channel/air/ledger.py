"""The medium's account of every settled frame: counts by fate, and the digest."""

import hashlib
import struct
from collections import Counter, defaultdict
from collections.abc import Sequence

from turncast.channel.events import Aired, Fate, SideAired


class _Account:
    """One station's frames, in the order it sent them.

    Separate running hashes make the result independent of how the frames were grouped into calls.
    """

    def __init__(self) -> None:
        self.hashes = [hashlib.sha256() for _ in range(5)]
        self.transit = 0  # the sum of all delays and holds


class Ledger:
    def __init__(self) -> None:
        self.frames = 0
        self._forward: Counter[str] = Counter()
        self._back: Counter[str] = Counter()
        self._accounts: defaultdict[tuple[int, bool], _Account] = defaultdict(_Account)

    def enter(
        self, aired: Aired | SideAired, frames: Sequence[bytes], transit: int, *, dropped: bool
    ) -> None:
        count, links = len(frames), len(aired.fates)
        self.frames += count
        counts = self._back if aired.station else self._forward
        by_link = "".join(aired.fates)
        for fate in set(by_link):
            counts[fate] += by_link.count(fate)

        # Frames that the queue dropped are settled ahead of their turn, so they have their own account.
        account = self._accounts[aired.station, dropped]
        # The side link has one delay, which counts once for all its listeners.
        account.transit += transit // max(links, 1) if type(aired) is SideAired else transit
        starts, ends, sizes, contents, fates = account.hashes
        numbers = f"<{count}q"
        starts.update(struct.pack(numbers, aired.start, *aired.ends[:-1]))
        ends.update(struct.pack(numbers, *aired.ends))
        sizes.update(struct.pack(numbers, *aired.sizes))
        contents.update(b"".join(frames))
        by_frame = by_link if links == 1 else "".join([by_link[index::count] for index in range(count)])
        fates.update(by_frame.encode())

    def counts(self, *, back: bool) -> dict[str, int]:
        counts = self._back if back else self._forward
        return {fate.label: counts[fate.value] for fate in Fate}

    def digest(self) -> str:
        whole = hashlib.sha256()
        for owner, account in sorted(self._accounts.items()):
            whole.update(f"{owner} {account.transit} ".encode())
            for part in account.hashes:
                whole.update(part.digest())
        return whole.hexdigest()
