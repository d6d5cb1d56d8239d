"""Sender and receiver: `send` and `receive` for asyncio, and the cores for a radio of your own.

docs/library.md describes each name. Anything not listed here may change between releases.
"""

import importlib
import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from turncast.node.core import Core, Transmission
    from turncast.node.delivery.folders.folder_store import FolderStore
    from turncast.node.delivery.sources.file_source import FileSource
    from turncast.node.delivery.sources.packing import MemorySource
    from turncast.node.delivery.stores.memory_store import MemoryStore
    from turncast.node.events import (
        Event,
        FileRecord,
        Gap,
        LeftOut,
        Listening,
        Progress,
        ReceiveEnded,
        Result,
        SendEnded,
        Status,
    )
    from turncast.node.links.kiss.modem import Modem
    from turncast.node.receiving.receiver import Receiver
    from turncast.node.sending.block_sender import BlockSender
    from turncast.node.sending.file_sender import FileSender
    from turncast.node.settings import BlockPlan, FilePlan, Geometry, Radio
    from turncast.node.transfers import receive, send

__all__ = [
    "BlockPlan",
    "BlockSender",
    "Core",
    "Event",
    "FilePlan",
    "FileRecord",
    "FileSender",
    "FileSource",
    "FolderStore",
    "Gap",
    "Geometry",
    "LeftOut",
    "Listening",
    "MemorySource",
    "MemoryStore",
    "Modem",
    "Progress",
    "Radio",
    "ReceiveEnded",
    "Receiver",
    "Result",
    "SendEnded",
    "Status",
    "Transmission",
    "receive",
    "send",
]

# Each public name is found in one of these.
_HOMES = (
    *("core", "events", "settings", "transfers"),
    *("sending.block_sender", "delivery.sources.packing", "delivery.stores.memory_store"),
)

if not TYPE_CHECKING:

    def __getattr__(name):
        """The names load when first used, so that a command can read its flags without loading numpy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if sys.platform == "win32":
            raise ImportError("turncast's stations need a Unix system. On Windows, run it in WSL.")
        homes = (importlib.import_module(f"{__name__}.{home}") for home in _HOMES)
        return next(getattr(home, name) for home in homes if hasattr(home, name))

    def __dir__():
        return sorted({*globals(), *__all__})
