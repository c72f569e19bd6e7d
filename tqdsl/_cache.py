"""The user's cache folder, and files that carry their own checksum."""

from __future__ import annotations

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from tqdsl._files import replacing
from tqdsl.errors import UsageError

_DIGEST_BYTES = hashlib.sha256().digest_size


def user_cache() -> Path | None:
    """None unless it is private."""
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = (Path(base) if base and os.path.isabs(base) else Path.home() / ".cache") / "tqdsl"
        return folder if make_private(folder) else None
    except (OSError, RuntimeError):
        return None


def make_private(folder: Path) -> bool:
    """Make `folder` if it is missing, and tell whether only this user and root can write it.

    A cache must be, since its files hold code to be run. Raises OSError.
    """
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    if sys.platform == "win32":
        return True
    return status.st_uid in (0, os.getuid()) and not status.st_mode & 0o022


def read_intact(path: Path) -> bytes | None:
    """The file after its leading SHA-256 digest; None if it is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    digest, content = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


def write_with_digest(path: Path, content: bytes) -> None:
    """Readers meet the whole file or none. If it cannot be written, they do without."""
    with suppress(UsageError), replacing(path) as stream:
        stream.write(hashlib.sha256(content).digest() + content)
