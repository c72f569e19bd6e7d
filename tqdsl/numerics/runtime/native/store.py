"""The files of compiled kernels: those built with the package, and the user's cache.

A file is named by a digest of what it was made from, so any number of installations and processes
can share a folder.
"""

from __future__ import annotations

import os
import warnings
from contextlib import suppress
from pathlib import Path

from tqdsl._cache import make_private, read_intact, user_cache, write_with_digest

BUILT = Path(__file__).parents[3] / "_kernels"
# Names the one folder to read and write, in place of both of the usual ones.
_FOLDER_VARIABLE = "TQDSL_KERNEL_CACHE"
# The cache keeps this many of each kernel's newest files.
_MOST_FILES = 100

# What this process has made, which a build needs even where there is no cache.
_made: dict[str, bytes] = {}


def read(name: str) -> bytes | None:
    """None if no folder has the file undamaged."""
    if name in _made:
        return _made[name]
    if not os.environ.get(_FOLDER_VARIABLE) and (content := read_intact(BUILT / name)):
        return content
    folder = _cache_folder()
    return read_intact(folder / name) if folder else None


def keep(name: str, content: bytes) -> None:
    """Put a file in the cache, if that can be written."""
    _made[name] = content
    if folder := _cache_folder():
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            write_with_digest(folder / name, content)
            family = folder.glob(f"{name.partition('-')[0]}-*")
            for old in sorted(family, key=os.path.getmtime)[:-_MOST_FILES]:
                old.unlink()


def _cache_folder() -> Path | None:
    if chosen := os.environ.get(_FOLDER_VARIABLE):
        return _if_private(Path(chosen))
    folder = user_cache()
    return folder and folder / "kernels"


def _if_private(chosen: Path) -> Path | None:
    with suppress(OSError):
        if make_private(chosen):
            return chosen
        warnings.warn(
            f"{chosen}, which {_FOLDER_VARIABLE} names, is not used: other users could put code "
            "there. Name a folder that only you can write.",
            RuntimeWarning,
            stacklevel=1,
        )
    return None
