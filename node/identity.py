"""How a station names its host: the same after a reboot, yet different on hosts cloned from one image."""

import hashlib
import os
import socket
import time
from pathlib import Path

from turncast.node.settings import HOSTS, Stamp

_PERMANENT = b"0"  # an addr_assign_type, as opposed to a random or a configured address


def own_number(place: str, root: Path = Path("/")) -> int:
    """`place` tells the receivers of one host apart. The top bit keeps clear of numbers given by hand."""
    marks = [os.fsencode(f"{socket.gethostname()} {place}"), _read(root / "etc/machine-id"), *_hardware(root)]
    return int.from_bytes(hashlib.sha256(b"\0".join(marks)).digest()[:4]) | 1 << 31


def own_stamp() -> Stamp:
    """For a transfer that begins now."""
    return Stamp(time.time_ns(), own_number("clock") % HOSTS)


def _hardware(root: Path) -> list[bytes]:
    """What a copied disk does not bring along. Adapters on USB come and go, so they do not count."""
    built_in = [
        _read(card / "address")
        for card in (root / "sys/class/net").glob("*")
        if _read(card / "addr_assign_type") == _PERMANENT
        and (card / "device").exists()
        and not any(part.startswith("usb") for part in card.resolve().parts)
    ]
    return [_read(root / "sys/firmware/devicetree/base/serial-number"), *sorted(built_in)]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes().strip()
    except OSError:
        return b""
