"""Every Python block of the manual runs. The blocks of one page share a namespace."""

import re
import textwrap
from pathlib import Path

import pytest
import torch

import torch_utp

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\b.*\n((?s:.*?))^ *```", re.MULTILINE)
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(text):
    """The code of each block, behind blank lines that make a traceback point into the page."""
    return [
        "\n" * text.count("\n", 0, match.start(1)) + textwrap.dedent(match[1])
        for match in BLOCK.finditer(text)
    ]


def test_blocks_are_found():
    text = "```python\na\n```\n```sh\nb\n```\n1. Item\n   ```python\n   c\n   ```\n"
    assert blocks(text) == ["\na\n", "\n" * 8 + "c\n"]


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, dtype = {"__name__": "__main__"}, torch.get_default_dtype()
    try:
        for code in blocks(page.read_text(encoding="utf-8")):
            exec(compile(code, str(page), "exec"), namespace)
    finally:
        torch.set_default_dtype(dtype)


def test_the_readme_prints_what_it_says(capsys):
    exec(blocks((ROOT / "README.md").read_text(encoding="utf-8"))[0], {})
    plain, safe = capsys.readouterr().out.split("tensor")[1:]
    assert plain.count("nan") == safe.count("0.5000") == 9


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)[`(]", (ROOT / "docs/api.md").read_text(encoding="utf-8")))
    for module in torch_utp, torch_utp.linalg:
        assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)
        assert set(module.__all__) <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists()
