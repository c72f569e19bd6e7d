"""The command line, with one module for each command."""

import sys
from typing import NoReturn

from tqdsl.cli.startup import INTERRUPTED, QuickExit, speed_up_imports


def main() -> NoReturn:
    """The `tq` program. It is imported here, so that Ctrl-C meanwhile shows no traceback."""
    try:
        speed_up_imports()
        ending = QuickExit()
        from tqdsl.cli.app import run_process

        ending.code = run_process()
        sys.exit(ending.code)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
