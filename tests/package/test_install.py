"""The package as it is installed, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

SOURCES = ["tqdsl", "grammar", "models", "pyproject.toml", "README.md", "LICENSE"]
PIP = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]


def call(*command, **options):
    done = subprocess.run([*map(str, command)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    for name in SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(
                ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__")
            )
        else:
            shutil.copy(ROOT / name, folder)
    return folder


def wheel(project):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", cwd=project)
    return next((project / "dist").glob("*.whl"))


def git_url(project):
    git = ["git", "-C", project, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    call(*git, "init")
    call(*git, "add", *SOURCES)
    call(*git, "commit", "-m", "Add the sources")
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize("origin", [wheel, git_url])
def test_an_installed_tq_solves_a_shipped_example(project, origin, tmp_path):
    site = tmp_path / "site"
    call(*PIP, "--no-index", "--target", site, origin(project))
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in call(sys.executable, "-c", "import tqdsl; print(tqdsl.__file__)", **options)
    call(site / "bin" / "tq", "examples", "tandem", **options)
    solved = json.loads(call(site / "bin" / "tq", "solve", "tandem.tq", "--json", **options))
    assert solved["throughput"] == pytest.approx(26 / 45)
    assert (site / "tqdsl" / "py.typed").exists()


def test_compiled_loops_run_where_nothing_can_be_written(project, tmp_path):
    site = tmp_path / "site"
    call(*PIP, "--no-index", "--no-compile", "--target", site, wheel(project))
    # Permissions do not bind root, but a file where a cache folder would go stops anyone.
    for folder in [site / "tqdsl", *(path for path in site.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "m.tq").write_text(
        "source S { rate 1 }; station A { rate 1; capacity 19999 }; route S -> A -> exit"
    )
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    environment = os.environ | nowhere | {"PYTHONPATH": str(site)}
    command = [site / "bin" / "tq", "solve", "m.tq", "--method", "exact", "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert json.loads(done.stdout)["stations"]["A"]["jobs"] == pytest.approx(9999.5)
    assert "compiling" in done.stderr
