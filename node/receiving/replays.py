"""Keeps a recording of a keyed transfer from being stored again.

A key shows who made a frame, but not when. Our nonce, echoed, shows that too. Where we cannot send one, the
transfer is undated, and the store remembers which transfers it has had. The echo costs a round trip only
for a transfer that fits its first burst.
"""

from turncast.node.storage.interfaces import Store


class ReplayGuard:
    def __init__(self, store: Store, transfer: int, keyed: bool, nonce: int | None) -> None:
        self.nonce = nonce or 0
        self.undated = keyed and nonce is None
        self.returning = self.undated and store.seen(transfer)  # so it may only finish what was begun
        self.proven = not keyed or self.undated  # False while it could be a replay: nothing is stored yet
        self._store, self._transfer, self._unrecorded = store, transfer, self.undated

    def remember(self) -> None:
        if self._unrecorded:
            self._unrecorded = False
            self._store.remember(self._transfer)
