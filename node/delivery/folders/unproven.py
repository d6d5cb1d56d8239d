"""Where the packets of a keyed transfer wait while it may still be a recording.

Until the sender has echoed our nonce, a transfer must touch nothing that another one uses. But on a slow or
distant link that takes a long first burst, which a restart should not cost. So those packets have a work
folder of their own, which is made only when something is to be put there.
"""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.folders.work_folder import WorkFolder
from turncast.node.flow.buffers import PacketGroup


class UnprovenCache(DiskCache):
    """If another transfer of the same files has the folder, it makes do with a temporary one."""

    def __init__(self, root: Path, fingerprint: bytes, shape: str) -> None:
        super().__init__(lasting=True)
        self._work = WorkFolder(root, hashlib.sha256(b"unproven" + fingerprint).digest()[:16])
        self._shape = shape
        self._lock: int | None = None
        self._claim()

    def _claim(self) -> None:
        with suppress(OSError):
            self._lock = self._work.lock()
            self._folder = self._work.cache(self._shape)

    def add(self, block: int, count: int, groups: Iterable[PacketGroup], *, alone: bool = False) -> None:
        if self._folder is None:
            with suppress(OSError):
                self._work.path.mkdir(mode=0o700)
            self._claim()
        super().add(block, count, groups, alone=alone)

    def close(self, *, keep: bool) -> None:
        if self._lock is None:
            return
        if not keep:
            self._work.remove()
        os.close(self._lock)
        self._lock = None
