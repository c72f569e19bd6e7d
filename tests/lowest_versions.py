"""Print pip requirements for the lowest release of each dependency that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path


def lowest(requirement):
    """`numpy>=2.0` as `numpy==2.0`. Extras and markers stay."""
    pinned, floors = re.subn(r"^([^;]*)>=", r"\1==", requirement)
    if not floors:
        raise SystemExit(f"pyproject.toml gives no lowest version for {requirement}")
    return pinned


if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text(encoding="utf-8")
    project = tomllib.loads(text)["project"]
    for requirement in project["dependencies"] + project["optional-dependencies"]["cluster"]:
        print(lowest(requirement))
