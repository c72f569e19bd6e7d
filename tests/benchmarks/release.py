"""Running the first release beside the checkout."""

import io
import subprocess
import sys
import tarfile

from tests.benchmarks.processes import timed
from tests.support import ROOT

RELEASE = "cb8b0d6"


def unpacked(folder):
    """The release's tree, in `folder`. It reads its command line with Typer."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def run(tree, *arguments, limit=200):
    """With -P the working directory is not searched, so `tree` has the only tqdsl.

    Bytecode is kept, as it is for an installed package.
    """
    command = [sys.executable, "-P", *arguments]
    return timed(command, limit, PYTHONPATH=str(tree), PYTHONDONTWRITEBYTECODE="")
