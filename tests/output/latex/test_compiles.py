"""What is written for LaTeX compiles: as a document, and as a fragment inside another."""

import shutil
import subprocess

import pytest

from tests.support import MODELS, tq

pytestmark = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")

ODD = """
    param λ = 1; param mu_in = 2; param скорость = 3; param fix_rate = 2; param c = 2
    source In { rate λ }
    station Касса_1 { rate mu_in * скорость; mttf 5; mttr 1 / fix_rate }
    route In -> Касса_1 -> exit
"""
SIZES = "--symbolic N --symbolic m --symbolic c"
COMMANDS = [
    "equations {odd} --latex",
    "equations {odd} --latex --labels",
    "export {odd} --to latex",
    "graph {odd} --states --symbolic --to tikz",
    "graph {models}/rework_cell.tq --to tikz",
    f"equations {{models}}/papers/oniszczuk.tq --latex {SIZES}",
    f"export {{models}}/papers/oniszczuk.tq --to latex {SIZES}",
    "formula {models}/tandem.tq --latex",
]


def compile_latex(text, folder):
    (folder / "d.tex").write_text(text)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "d.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert "(1 page" in done.stdout or "pages" in done.stdout


def written(command, folder, *more):
    (folder / "odd.tq").write_text(ODD, encoding="utf-8")
    words = (word.format(odd=folder / "odd.tq", models=MODELS) for word in command.split())
    run = tq(*words, *more)
    assert run.code == 0, run.err
    return run.out


@pytest.mark.parametrize("command", COMMANDS)
def test_a_document_compiles(command, tmp_path):
    compile_latex(written(command, tmp_path), tmp_path)


def test_the_fragments_compile_in_one_document(tmp_path):
    fragments = "\n\n".join(written(command, tmp_path, "--fragment") for command in COMMANDS)
    assert "documentclass" not in fragments
    opening = r"\documentclass{article}\usepackage{amsmath,graphicx,tikz}\begin{document}"
    compile_latex(f"{opening}\n{fragments}\n\\end{{document}}", tmp_path)
