"""Each example runs as a script, with matplotlib and without. design.py runs in its own tests."""

import ast
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(ROOT.glob("examples/[a-z]*.py"))
PRINTS = {
    "eigenvalues": r"t\^1 +(1\.0{11}|0\.9{11})\d+ +(5\.0{11}|4\.9{11})",
    "covariance": r"1 +complex step +\S+ +\S+e-1[456]",
    "dae_index": r"hidden_chain +\[3, 3, 3, 3, 4\] +4 +3",
    "perturbation": r"916731/256",
}


def run(name):
    with torch.device("cpu"):  # as from a shell
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.parametrize("name", PRINTS)
def test_script_prints_and_plots(name, tmp_path, monkeypatch, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    run(name)
    assert re.search(PRINTS[name], capsys.readouterr().out)
    if name != "dae_index":
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_script_runs_without_matplotlib(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    run("perturbation")
    output = capsys.readouterr().out
    assert "916731/256" in output and "pip install matplotlib" in output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.name)
def test_script_is_documented_and_needs_only_the_public_package(script):
    assert f"## `{script.name}`" in (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    source = script.read_text(encoding="utf-8")
    assert not re.search(r"utp(\.\w+)*(\.| import )_[a-z]", source)
    imports = [n for n in ast.parse(source).body if isinstance(n, (ast.Import, ast.ImportFrom))]
    assert not any("matplotlib" in ast.unparse(node) for node in imports)
