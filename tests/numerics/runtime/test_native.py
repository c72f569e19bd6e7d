"""When a kernel's code is found, and when it has to be made again."""

import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from tests.support import ROOT
from tqdsl.numerics.runtime.native import compiler, loader, machine_code, store

CALLEE = """
import numpy as np
from tqdsl.numerics.runtime.jit import force_inlined
OFFSET, TABLE, UNREAD = 1, np.array([1.0, 2.0]), 0

@force_inlined
def term(x):
    return x * TABLE[1] + (
        0
    )

def plain():
    return "word"
"""
CALLER = """
import callee
from callee import term
from tqdsl.numerics.runtime.jit import vectorised

@vectorised
def total(values):
    found = 0.0
    for at in range(len(values)):
        found += term(values[at])
    return found + callee.OFFSET
"""
VALUES, TOTAL = np.arange(100.0), 9901


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TQDSL_KERNEL_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def fresh(tmp_path_factory, monkeypatch, cache):
    """Gives the kernel as a new process would import it, from a folder of its own."""

    def forget():
        for name in ("caller", "callee"):
            sys.modules.pop(name, None)

    def imported(callee=CALLEE):
        forget()
        folder = tmp_path_factory.mktemp("package")
        (folder / "callee.py").write_text(callee)
        (folder / "caller.py").write_text(CALLER)
        monkeypatch.syspath_prepend(folder)
        monkeypatch.setattr(store, "_made", {})
        return importlib.import_module("caller").total

    yield imported
    forget()


@pytest.fixture
def compiles(monkeypatch):
    monkeypatch.setattr(compiler, "compile_kernel", spy := Mock(wraps=compiler.compile_kernel))
    return spy


@pytest.mark.parametrize(
    ("old", "new", "total"),
    [
        ("x * TABLE", "-x * TABLE", -9899),
        ("        0\n", "        1\n", TOTAL + 100),
        ("2.0]", "3.0]", 14851),
        ("= 1,", "= 2,", TOTAL + 1),
    ],
)
def test_a_kernel_is_renewed_when_what_it_reads_changes(fresh, old, new, total):
    assert [fresh()(VALUES), fresh(CALLEE.replace(old, new))(VALUES)] == [TOTAL, total]


def test_a_kernel_is_renewed_when_its_module_is_edited_and_reloaded(fresh):
    assert fresh()(VALUES) == TOTAL
    callee = sys.modules["callee"]
    Path(callee.__file__).write_text(CALLEE.replace("x * TABLE", "-x * TABLE"))
    importlib.reload(callee)
    assert importlib.reload(sys.modules["caller"]).total(VALUES) == -9899


IN_LLVM = """
from tqdsl.numerics.runtime.jit import force_inlined, written_in_llvm
OFFSET = 0

def helper(builder, word):
    return builder.add(word, word)

def write(builder, word):
    return helper(builder, word)

@written_in_llvm(write)
def operation(word): ...

@force_inlined
def term(x):
    return operation(int(x))
"""


def test_a_kernel_is_renewed_when_a_function_that_writes_its_llvm_changes(fresh):
    squares = IN_LLVM.replace("builder.add", "builder.mul")
    assert [fresh(IN_LLVM)(VALUES), fresh(squares)(VALUES)] == [9900, 328350]


def test_its_code_outlasts_a_move_and_changes_around_it(fresh, compiles):
    edited = "# A comment.\n" + CALLEE.replace("word", "other").replace("), 0", "), 5")
    assert [fresh()(VALUES), fresh(edited)(VALUES), compiles.call_count] == [TOTAL, TOTAL, 1]


def flipped(content):
    return content[:-200] + bytes([content[-200] ^ 1]) + content[-199:]


@pytest.mark.parametrize("damaged", [lambda _: b"", lambda content: content[:500], flipped])
def test_damaged_files_are_made_again(fresh, cache, compiles, damaged):
    fresh()(VALUES)
    for pattern, compilations in [("*.o", 1), ("*", 2)]:
        for file in cache.glob(pattern):
            file.write_bytes(damaged(file.read_bytes()))
        assert [fresh()(VALUES), compiles.call_count] == [TOTAL, compilations]
        assert [bool(store.read_intact(file)) for file in cache.iterdir()] == [True, True]


def test_another_processor_gets_its_own_code_without_numba(fresh, cache, compiles, monkeypatch):
    fresh()(VALUES)
    monkeypatch.setattr(machine_code, "processor", lambda: ("generic", ""))
    assert [fresh()(VALUES), compiles.call_count] == [TOTAL, 1]
    assert len({file.read_bytes() for file in cache.glob("*.o")}) == 2


def test_another_system_compiles_for_itself(fresh, compiles, monkeypatch):
    fresh()(VALUES)
    monkeypatch.setattr(loader, "_platform", loader._platform.__wrapped__)
    monkeypatch.setattr(loader.platform, "machine", lambda: "another")
    assert [fresh()(VALUES), compiles.call_count] == [TOTAL, 2]


def test_intact_code_that_this_process_cannot_use_is_made_again(fresh, cache, compiles):
    fresh()(VALUES)
    (bitcode,), (code,) = cache.glob("*.bc"), cache.glob("*.o")
    store.keep(bitcode.name, b"BC from a later LLVM")
    store.keep(code.name, store.read(code.name).replace(b" ", b" no_such_symbol ", 1))
    assert [fresh()(VALUES), compiles.call_count] == [TOTAL, 2]


def test_a_cache_that_cannot_be_written_costs_only_time(fresh, cache, compiles):
    # Permissions do not bind root, but a file where the folder would go stops anyone.
    cache.touch()
    assert [fresh()(VALUES), fresh()(VALUES), compiles.call_count] == [TOTAL, TOTAL, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="the system has no such modes")
def test_a_cache_that_others_can_write_is_not_read(fresh, compiles, tmp_path, monkeypatch):
    monkeypatch.delenv("TQDSL_KERNEL_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [fresh()(VALUES), fresh()(VALUES), compiles.call_count] == [TOTAL, TOTAL, 1]
    (tmp_path / "tqdsl").chmod(0o777)
    assert [fresh()(VALUES), compiles.call_count] == [TOTAL, 2]


@pytest.mark.skipif(sys.platform == "win32", reason="the system has no such modes")
def test_nor_is_a_chosen_one(fresh, compiles, cache):
    assert [fresh()(VALUES), fresh()(VALUES), compiles.call_count] == [TOTAL, TOTAL, 1]
    cache.chmod(0o777)
    with pytest.warns(RuntimeWarning, match="TQDSL_KERNEL_CACHE"):
        assert [fresh()(VALUES), compiles.call_count] == [TOTAL, 2]


def test_an_interrupted_compilation_leaves_nothing_and_can_be_repeated(fresh, cache, monkeypatch):
    total = fresh()
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(compiler, "may_hold_kernels", Mock(side_effect=KeyboardInterrupt))
        total(VALUES)
    assert not any(cache.iterdir())
    assert total(VALUES) == TOTAL


def test_the_cache_drops_the_oldest_files_of_a_kernel(cache, monkeypatch):
    monkeypatch.setattr(store, "_MOST_FILES", 2)
    for time, name in enumerate(["b-1", "a-3", "a-1", "a-2"]):
        store.keep(name, b"code")
        os.utime(cache / name, (time, time))
    assert sorted(os.listdir(cache)) == ["a-1", "a-2", "b-1"]


def test_processes_share_a_cache_and_later_ones_do_without_numba(cache, tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE)
    (tmp_path / "caller.py").write_text(CALLER)
    script = "import sys, numpy, caller; print(caller.total(numpy.arange(100.0)), *sys.modules)"

    def started(**variables):
        environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
        command = [sys.executable, "-c", script]
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)

    together = [process.communicate()[0].split() for process in [started(), started()]]
    later = started().communicate()[0].split()
    in_python = started(NUMBA_DISABLE_JIT="1").communicate()[0].split()
    assert [float(words[0]) for words in [*together, later, in_python]] == 4 * [TOTAL]
    assert any(b"numba" in words for words in together) and b"numba" not in later
    assert b"llvmlite" in later and b"llvmlite" not in in_python
    assert len(os.listdir(cache)) == 2
