"""Reads a shared key, as people and programs give it."""

import codecs
import logging
import os
import re
import stat
from itertools import pairwise
from typing import Any

from turncast.node.quantities import printable

_log = logging.getLogger("turncast")

_KEY_SIZES = range(16, 4_096 + 1)
_MAKE_ONE = "Make one with: (umask 077; head -c 32 /dev/urandom > key)"
_HEXADECIMAL = re.compile(r"[0-9a-f-]{32,}|[0-9A-F-]{32,}")  # which includes a UUID
_SHORTEST_RANDOM, _FEWEST_CHARACTERS = 22, 8  # 128 bits in base64
_LEAST_CHANGES = 0.35  # of kind, from one character to the next. Base64 has about 0.64, and words far fewer


def read_key(value: Any, *, whole: bool = False) -> bytes | None:
    """Bytes are taken as they are. Text, and a file that is given as a Path, are trimmed unless `whole`.

    A receiver wants it whole, since it takes frames under either form.
    """
    if value is None:
        return None
    if isinstance(value, os.PathLike):
        with open(value, "rb") as file:
            name, secret = os.fsdecode(value), file.read(_KEY_SIZES.stop)
            mode = os.fstat(file.fileno()).st_mode
    elif isinstance(value, str):
        if os.path.isfile(value):  # a file's name would make a key that anyone could guess
            raise ValueError(f"key: this text names a file. For what it holds, give Path({value!r}).")
        name, secret = "key", value.encode(errors="surrogateescape")
    elif isinstance(value, bytes | bytearray | memoryview):
        return bytes(value)
    else:
        raise ValueError(f"key: give bytes, text or a Path, not {type(value).__name__}.")
    if len(trimmed(secret)) not in _KEY_SIZES:
        raise ValueError(f"{name}: a key has {_KEY_SIZES[0]} to {_KEY_SIZES[-1]:,} bytes. {_MAKE_ONE}")
    if isinstance(value, os.PathLike):
        _warn_of_key_file(printable(name), mode, trimmed(secret))
    return secret if whole else trimmed(secret)


def _warn_of_key_file(name: str, mode: int, secret: bytes) -> None:
    if stat.S_ISREG(mode) and mode & (stat.S_IROTH | stat.S_IWOTH):
        right = "read" if mode & stat.S_IROTH else "change"
        _log.warning("Everyone on this host can %s the key file %s. Run: chmod 600 %s", right, name, name)
    if _is_password(secret):
        _log.warning(
            "The key file %s seems to hold a password, which anyone who records a frame can try to guess. "
            "A key should be random. %s",
            name,
            _MAKE_ONE,
        )


def _is_password(secret: bytes) -> bool:
    """Whether it is text, and not random bytes that were written out as text."""
    try:
        text = "".join(secret.decode().splitlines())
    except UnicodeDecodeError:
        return False
    if len(set(text)) < _FEWEST_CHARACTERS:
        return True
    if not text.isprintable() or _HEXADECIMAL.fullmatch(text):
        return False
    kinds = [(character.islower(), character.isupper(), character.isdigit()) for character in text]
    changes = sum(one != other for one, other in pairwise(kinds))
    return " " in text or len(text) < _SHORTEST_RANDOM or changes < _LEAST_CHANGES * len(text)


def other_form(secret: bytes | None) -> bytes | None:
    """The key that `turncast send` makes of a file with these bytes, where that is another."""
    bare = secret and trimmed(secret)
    return bare if bare and bare != secret and len(bare) >= _KEY_SIZES[0] else None


def trimmed(secret: bytes) -> bytes:
    """Without the byte-order mark and the line ending that an editor may have added."""
    bare = secret.removeprefix(codecs.BOM_UTF8).strip()
    # Sixteen random bytes are a whole key, even if one end looks like white space.
    return secret if len(bare) < _KEY_SIZES[0] and not bare.isascii() else bare
