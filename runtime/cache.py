"""Compiled code and syntax trees on disk, keyed on content. All still works without a disk."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path

from .files import write_atomically

#: Past this many bytes, the entries that have gone unused for longest are deleted.
MOST_BYTES = 500_000_000
_COMPILER = ("runtime", "backends")
#: The folders that an entry depends on, by the start of its name.
_SOURCES = {
    "operations": (*_COMPILER, "operations"),
    "solver": (*_COMPILER, "operations", "solver"),
    "transformer": ("transformer",),
}
#: The user may have chosen a folder that holds other files too.
_ENTRIES = "[0-9a-f]" * 16 + "/*/" + "[0-9a-f]" * 24
#: how much may still be saved before the size is looked at again
_room = 0


@functools.cache
def _release(*layers: str) -> str:
    """A digest of the source that compiled code is made from."""
    digest = hashlib.sha256(f"{sys.version} {platform.machine()}".encode())
    for layer in layers:
        for path in sorted((Path(__file__).parents[1] / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("SUBTANGENT_CACHE") or Path(home, "subtangent"))


def _folder(name: str) -> Path:
    return _root() / _release(*_SOURCES.get(name.partition("-")[0], _COMPILER)) / name


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:24]


def holds(name: str) -> bool:
    """Whether some variant of this compiled function is on disk."""
    return os.path.isdir(_folder(name))


def load(name: str, variant: str) -> bytes | None:
    try:
        data = (_folder(name) / variant).read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(_folder(name) / variant)
    return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None


def save(name: str, variant: str, data: bytes) -> None:
    global _room
    with contextlib.suppress(OSError):
        _folder(name).mkdir(parents=True, exist_ok=True)
        write_atomically(_folder(name) / variant, hashlib.sha256(data).digest() + data)
        if (_room := _room - len(data)) < 0:
            _room = MOST_BYTES // 20
            _trim()


def _trim() -> None:
    entries = []
    for path in _root().glob(_ENTRIES):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
                path.parent.rmdir()
