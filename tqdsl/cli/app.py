"""The `tq` program: its commands, its error messages and its exit codes."""

from __future__ import annotations

import contextlib
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from tqdsl import __version__
from tqdsl._files import about_to_write, check_not_read, reporting_failure
from tqdsl._progress import watched_by
from tqdsl.cli.common import warn
from tqdsl.cli.progress import ProgressDisplay
from tqdsl.cli.startup import INTERRUPTED, ignore_plot_settings, speed_up_imports
from tqdsl.errors import ModelError, TqError, TqWarning, UsageError

# Each command is the function `command` of the module of its name. `import` is in `import_`.
COMMANDS = {
    "Solve": ("solve", "check", "compare", "bounds", "transient", "sojourn"),
    "Design": ("sweep", "optimize", "sensitivity", "report"),
    "Inspect": ("equations", "formula", "graph"),
    "Files": ("examples", "fit", "import", "export"),
}

_PIPE_CLOSED = 141


def run_process() -> int:
    """Carry out this process's command line, and give its exit code."""
    _prepare_streams()
    speed_up_imports()
    ignore_plot_settings(sys.argv[1:])
    code = run(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            # Python flushes again at exit, and would report the same failure in its own way.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    # Freezing skips the garbage collection at exit, which would only cost time.
    gc.freeze()
    return code


def _prepare_streams() -> None:
    # Python has None for a closed stream. Results must then fail, and messages be dropped.
    sys.stdout = sys.stdout or os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    sys.stderr = sys.stderr or os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the terminal cannot encode is escaped, so that the figures still print.
            stream.reconfigure(errors="backslashreplace")


def run(arguments: Sequence[str]) -> int:
    """Carry out a command line, and give its exit code."""
    try:
        code = _watched(list(arguments))
    except TqError as error:
        for finding in error.findings if isinstance(error, ModelError) else [error]:
            _say(f"error: {finding}")
        return error.exit_code
    except MemoryError:
        _say("error: the memory ran out. Lower --max-states, or shrink the model.")
        return 3
    except KeyboardInterrupt:
        code = INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    if code == INTERRUPTED:
        _say("interrupted")
    return code


def _say(message: str) -> None:
    with contextlib.suppress(OSError):
        print(message, file=sys.stderr)


def _watched(arguments: list[str]) -> int:
    with ProgressDisplay() as console, watched_by(console), warnings.catch_warnings():
        warnings.simplefilter("always", TqWarning)
        warnings.showwarning = lambda message, *_, **__: warn([str(message)])
        # Typer writes the help by itself.
        with reporting_failure("standard output"):
            code = _dispatch(arguments)
            sys.stdout.flush()
    return code


def _dispatch(arguments: list[str]) -> int:
    try:
        application(arguments[0] if arguments else "")(arguments or ["--help"], prog_name="tq")
    except SystemExit as ending:
        # Typer takes a closed pipe for a failure of the command.
        closed = isinstance(ending.__context__, BrokenPipeError)
        return _PIPE_CLOSED if closed else int(ending.code or 0)
    return 0


def application(wanted: str = "") -> typer.Typer:
    """The program with the command `wanted` alone, which starts sooner; or with all of them."""
    app = typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_program)
    known = any(wanted in names for names in COMMANDS.values())
    for group, names in COMMANDS.items():
        for name in (name for name in names if name == wanted or not known):
            module = f"tqdsl.cli.{name}{'_' * (name == 'import')}"
            app.command(name, rich_help_panel=group)(_guarded(import_module(module).command))
    return app


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """`command`, kept from writing over a file that it reads, and with system errors as ours."""

    @wraps(command)
    def checked(**given: Any) -> None:
        outputs = list(filter(None, (given.get("output"), given.get("plot"))))
        for path in outputs:
            check_not_read(path, (given.get("model"), given.get("props")))
        try:
            with about_to_write(outputs):
                command(**given)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise UsageError(f"the system refused the command: {error}.") from error

    return checked


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tqdsl {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Queueing networks with blocking, and Markov chains, from a few lines of text.

    Start with `tq examples tandem`, then `tq solve tandem.tq`.

    Exit codes: 0 done; 2 the model or the call is wrong; 3 the model cannot be answered.
    """
