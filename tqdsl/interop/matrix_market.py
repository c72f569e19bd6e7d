"""Reading and writing a generator in the Matrix Market format."""

from __future__ import annotations

import importlib
import io
import os
import re
import zlib
from dataclasses import replace
from typing import TextIO

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.errors import Finding, LimitError, ModelError
from tqdsl.interop.labelled_matrix import LabelledMatrix, from_array
from tqdsl.interop.matrix_entries import parse_matrix
from tqdsl.language.file_kinds import check_kind, check_not_binary
from tqdsl.language.source_files import decode, read_bytes, source_name
from tqdsl.numerics.runtime.resources import available_memory

_ENTRIES_AT_A_TIME = 100_000
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_LEGEND = re.compile(rb"% The states are \((.*)\):\s*\n((?:\s*% \d+ \([-\d, ]*\)[ \t]*\n)++)")
_START = re.compile(rb"% It starts in state (\d{1,9}) with probability (\d+(?:\.\d+)?(?:e-\d+)?)\s")
_ESCAPE = re.compile(r"\\(?:x[0-9a-f]{2}|u[0-9a-f]{4}|U000[0-9a-f]{5})")


def write_matrix_market(chain: Chain, stream: TextIO) -> None:
    """Write Q, with a comment for each state that says which values its row stands for."""
    generator = chain.generator.tocoo()
    stream.write("%%MatrixMarket matrix coordinate real general\n")
    stream.write("% The generator Q of a Markov chain: Q[i, j] is the rate from state i to j.\n")
    # Readers of this format expect ASCII.
    legend = ", ".join(chain.variables).encode("ascii", "backslashreplace").decode()
    stream.write(f"% The states are ({legend}):\n")
    stream.writelines(f"% {row} {tuple(state)}\n" for row, state in enumerate(chain.states, 1))
    if chain.initial[0] != 1:
        stream.writelines(
            f"% It starts in state {row + 1} with probability {float(chain.initial[row])!r}\n"
            for row in np.flatnonzero(chain.initial)
        )
    stream.write(f"{len(chain)} {len(chain)} {generator.nnz}\n")
    for start in range(0, generator.nnz, _ENTRIES_AT_A_TIME):
        part = slice(start, start + _ENTRIES_AT_A_TIME)
        columns = (generator.row[part] + 1, generator.col[part] + 1, generator.data[part])
        entries = zip(*(column.tolist() for column in columns), strict=True)
        stream.writelines(f"{row} {column} {rate!r}\n" for row, column, rate in entries)
        _progress.advance("writing", start, generator.nnz)


def read_matrix_market(path: str | os.PathLike[str]) -> LabelledMatrix:
    """States count from 1, as in the file, unless its comments list them as an export does.

    Raises UsageError if the file cannot be read, and ModelError if it is not in that format.
    """
    name = source_name(path)
    data = _as_utf8(_unpacked(read_bytes(path), name), name)
    try:
        labelled = from_array(parse_matrix(data, name), first_row=1)
    except ModelError:
        check_kind(data[:100_000].decode(errors="ignore"), name, "a Matrix Market file")
        raise
    start = {int(row) - 1: float(chance) for row, chance in _START.findall(data)}
    return replace(_with_listed_states(labelled, data), start=start or None)


def _unpacked(data: bytes, name: str) -> bytes:
    """`data`, decompressed if it begins with the signature of gzip, bzip2 or xz."""
    module = next((m for signature, m in _COMPRESSIONS.items() if data.startswith(signature)), None)
    if module is None:
        return data
    library, unpacked = importlib.import_module(module), io.BytesIO()
    try:
        with library.open(io.BytesIO(data)) as stream:
            while unpacked.write(stream.read(2**24)):
                if unpacked.tell() > available_memory() // 4:
                    raise LimitError(f"{name} unpacks to more than a quarter of the memory.")
    except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)) as error:
        raise ModelError(Finding(f"{name} cannot be unpacked: {error}", "Copy it again.")) from None
    return unpacked.getvalue()


def _as_utf8(data: bytes, name: str) -> bytes:
    """The text in `data`, decoded as a model's is, with a line feed after each line."""
    check_not_binary(data, name)
    if not data.isascii() or b"\0" in data:
        data = decode(data, name).encode()
    return re.sub(rb"\r\r?\n|\r", b"\n", data) if b"\r" in data else data


def _with_listed_states(labelled: LabelledMatrix, data: bytes) -> LabelledMatrix:
    """`labelled` with the states that the comments of `write_matrix_market` list, if any."""
    if (legend := _LEGEND.search(data)) is None:
        return labelled
    listed = _ESCAPE.sub(lambda escape: chr(int(escape[0][2:], 16)), legend[1].decode())
    names = tuple(re.split(r", (?![^\[]*\])", listed))
    values = re.findall(rb"-?\d{1,18}", legend[2])
    if len(values) != len(labelled.coordinates) * (len(names) + 1):
        return labelled
    table = np.array(values).astype(np.int64).reshape(-1, len(names) + 1)
    return replace(labelled, variables=names, coordinates=table[table[:, 0].argsort(), 1:])
