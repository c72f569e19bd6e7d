"""Process-wide settings of `tq`. A program that imports tqdsl is left alone."""

from __future__ import annotations

import contextlib
import gc
import importlib.util
import os
import sys
from collections.abc import Sequence

# The exit code after Ctrl-C, which is needed before the rest of the program has loaded.
INTERRUPTED = 130

_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# SciPy copies all of NumPy's names, which loads these although a solve has no use for them.
_UNUSED_IN_NUMPY = ("f2py", "testing", "ma", "polynomial", "ctypeslib")


def ignore_plot_settings(arguments: Sequence[str]) -> None:
    """Plots use none of the user's settings, and faulty ones would stop matplotlib from loading."""
    os.environ.pop("MPLBACKEND", None)
    os.environ["MATPLOTLIBRC"] = os.devnull
    draws = any(word in ("graph", "report") or word.startswith("--plot") for word in arguments)
    if draws and os.path.exists("matplotlibrc"):
        # A file in the working directory takes precedence over that variable.
        with contextlib.chdir(os.path.dirname(__file__)):
            importlib.import_module("matplotlib")


def speed_up_imports() -> None:
    """Collect garbage less often, and load the unused parts of NumPy lazily."""
    # Imports make many lasting objects, which the collector would go through again and again.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import numpy

    for name in _UNUSED_IN_NUMPY:
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
