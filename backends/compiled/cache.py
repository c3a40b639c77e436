"""Compiled code on disk, keyed on content. Without a writable disk, everything still works."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path

from ...runtime.files import write_atomically


@functools.cache
def _release(*layers: str) -> str:
    """A digest of the source that compiled code is made from."""
    digest = hashlib.sha256(f"{sys.version} {platform.machine()}".encode())
    for layer in layers:
        for path in sorted((Path(__file__).parents[2] / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _folder(name: str) -> Path:
    """A name that starts with a layer's depends on that layer and on those below it."""
    layers = ("runtime", "backends/compiled", "operations", "solver")
    count = next((k for k, layer in enumerate(layers) if name.startswith(layer)), 1) + 1
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("SUBTANGENT_CACHE") or Path(home, "subtangent"))
    return root / _release(*layers[:count]) / name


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
    return data[32:] if hashlib.sha256(data[32:]).digest() == data[:32] else None


def save(name: str, variant: str, data: bytes) -> None:
    with contextlib.suppress(OSError):
        _folder(name).mkdir(parents=True, exist_ok=True)
        write_atomically(_folder(name) / variant, hashlib.sha256(data).digest() + data)
