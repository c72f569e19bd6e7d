"""The files that ship with the package, and output files that are replaced whole."""

from __future__ import annotations

import errno
import os
import re
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from tqdsl.errors import UsageError

FilePath = str | os.PathLike[str]

# Linux gives up on a path after this many links.
_MOST_LINKS = 40
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MENDS = {
    errno.ELOOP: "Remove the link, or name another file.",
    errno.EBADF: "Name a file, or a stream that is open for writing.",
    errno.EISDIR: "Name a file in it.",
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room, or write elsewhere."),
}
_outputs: ContextVar[tuple[FilePath, ...]] = ContextVar("outputs", default=())


def shipped(folder: str) -> Path:
    """The folder `grammar` or `models`: beside the package in a checkout, inside it in a wheel."""
    package = Path(__file__).resolve().parent
    installed = package / "_data" / folder
    return installed if installed.is_dir() else package.parent / folder


@contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose bytes take the place of `path` only if the block ends without an error.

    A symbolic link is followed, and the file's other hard links keep the old bytes. What
    `is_stream` is added to instead. Raises UsageError where the file cannot be written.
    """
    check_writable(path)
    with reporting_failure(path), _opened(_target(path)) as stream:
        yield stream


def write_text(path: FilePath, text: str) -> None:
    """Replace `path` by `text` in UTF-8, whole or not at all."""
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


@contextmanager
def reporting_failure(name: FilePath) -> Iterator[None]:
    """Turn the system's refusal to write `name` into a UsageError. A closed pipe is no refusal."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        mend = _MENDS.get(error.errno or 0, "Name a file in a folder that you may write to.")
        raise UsageError(f"cannot write {name}: {error.strerror or error}. {mend}") from error


def check_writable(path: FilePath) -> None:
    """Raises UsageError for a folder, a missing folder, a loop of links or a read-only file."""
    folder = os.path.dirname(path) or os.curdir
    if os.path.isdir(path):
        raise UsageError(f"cannot write {path}: it is a folder. Name a file in it.")
    if not os.path.isdir(folder):
        raise UsageError(f"cannot write {path}: there is no folder {folder}. Make it first.")
    with reporting_failure(path), suppress(FileNotFoundError):
        # Renaming asks only the folder's permission, and the system lets root write any file.
        if not (is_stream(path) or (os.stat(path).st_mode & 0o222 and os.access(path, os.W_OK))):
            raise UsageError(
                f"cannot write {path}: it is read-only. Name another file, or make it writable."
            )


def check_not_read(path: FilePath, inputs: Iterable[FilePath | None]) -> None:
    """Raises UsageError if `path` is a file of `inputs` by any name. "-" is standard input."""
    for source in filter(None, inputs):
        with suppress(OSError):
            if os.path.isfile(path) and os.path.samestat(
                os.stat(path), os.stat(0 if source == "-" else source)
            ):
                raise UsageError(
                    f"the name {path} does not fit the output: it is the input, which would be "
                    "lost. Name another file."
                )


@contextmanager
def about_to_write(paths: Iterable[FilePath]) -> Iterator[None]:
    """Name a command's outputs, for the inputs that only reading its model brings to light."""
    token = _outputs.set(tuple(paths))
    try:
        yield
    finally:
        _outputs.reset(token)


def check_not_written(source: FilePath) -> None:
    """Raises UsageError if the input `source` is a file that `about_to_write` named."""
    for path in _outputs.get():
        check_not_read(path, [source])


def is_stream(path: FilePath) -> bool:
    """Whether `path` is a device, a pipe, or an open descriptor such as /dev/stdout."""
    with reporting_failure(path):
        target = _target(path)
    is_special = os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target))
    return is_special or bool(_DESCRIPTOR.fullmatch(target))


def _target(path: FilePath) -> str:
    """Where the links from `path` end. Unlike `realpath`, this stops at an open descriptor."""
    for _ in range(_MOST_LINKS):
        folder, name = os.path.split(path)
        path = os.path.join(os.path.realpath(folder), name)
        if _DESCRIPTOR.fullmatch(path) or not os.path.islink(path):
            return path
        path = os.path.join(os.path.dirname(path), os.readlink(path))
    raise OSError(errno.ELOOP, "its links form a loop")


def _opened(target: str) -> AbstractContextManager[BinaryIO]:
    descriptor = _DESCRIPTOR.fullmatch(target)
    if descriptor and descriptor["process"] in (None, str(os.getpid())):
        if sys.stdout:
            sys.stdout.flush()
        # Opening it by name would empty the file behind it, or lose the shell's place in that.
        return open(int(descriptor["number"]), "wb", closefd=False)
    return open(target, "ab") if is_stream(target) else _draft_of(Path(target))


@contextmanager
def _draft_of(target: Path) -> Iterator[BinaryIO]:
    draft = target.with_name(f".tq-{os.urandom(6).hex()}.part")
    # The draft is made before the `try`, so that only a file of our own is ever removed.
    draft.touch(exist_ok=False)
    try:
        with open(draft, "wb") as stream:
            _copy_access(target, draft)
            yield stream
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(target: Path, draft: Path) -> None:
    """Give `draft` the mode, the group and the owner of `target`, as far as the system allows."""
    with suppress(OSError):
        status = target.stat()
        draft.chmod(stat.S_IMODE(status.st_mode))
        if sys.platform != "win32":
            os.chown(draft, -1, status.st_gid)
            os.chown(draft, status.st_uid, -1)
