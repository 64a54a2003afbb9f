"""The direction of imports, as docs/architecture.md draws it."""

import ast
import re
from pathlib import Path

import pytest

import torch_utp

PACKAGE = Path(torch_utp.__file__).parent
TOPICS = ["matmul", "qr", "lu", "cholesky", "eigh", "svd", "rank", "functions", "spectral"]
# Each place may import from itself and from those before it.
PLACES = [
    *("_cpu", "_cuda", "_entrywise", "return_types", "_series", "_runtime", "_engine"),
    *(f"_linalg.{topic}" for topic in TOPICS),
    *("_linalg", "linalg", "_programs", "_stored", "__version__", "__init__"),
    *("_benchmark", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def place(name):
    return next(place for place in PLACES if f"{name}.".startswith(f"{place}."))


def imports(module):
    """The dotted names, below the package, of all that a module imports from it."""
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.ImportFrom) and node.level > 0:
            home = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            yield from (".".join([*home, alias.name]) for alias in node.names)


def test_imports_are_found():
    assert "_linalg.qr.blocked" in imports("_linalg.qr.kernels")
    assert "_runtime.report.report" in imports("_linalg.qr.kernels")


def test_imports_point_down():
    edges = [(module, name) for module in MODULES for name in imports(module)]
    assert [(a, b) for a, b in edges if PLACES.index(place(b)) > PLACES.index(place(a))] == []


def test_no_topic_reaches_into_the_blocked_code_of_another():
    edges = [(a, b) for a in MODULES for b in imports(a) if a != "_linalg.blocked_backend"]
    blocked = [(a, b) for a, b in edges if re.match(r"_linalg\.\w+\.(\w+_)?blocked", b)]
    assert blocked and [(a, b) for a, b in blocked if place(a) != place(b)] == []


@pytest.mark.parametrize("topic", TOPICS)
def test_each_topic_has_its_calls_and_rules_in_the_usual_files(topic):
    assert {f"_linalg.{topic}.api", f"_linalg.{topic}.rules"} <= MODULES.keys()


def test_includes_in_the_core_point_down():
    order = ["base", "entrywise", *TOPICS]
    edges = [
        (path.parent.name, topic)
        for path in (Path(__file__).parents[1] / "csrc" / "core").glob("*/*.h")
        for topic in re.findall(r'#include "\.\./(\w+)/', path.read_text())
    ]
    assert edges and [(a, b) for a, b in edges if order.index(b) >= order.index(a)] == []


@pytest.mark.parametrize("name", torch_utp.linalg.__all__)
def test_help_describes_the_function_of_ordinary_tensors(name):
    text = getattr(torch_utp.linalg, name).__doc__
    assert not re.search(r"\(D, |\w\(t\)|coefficients of|torch_utp\.\w+` of", text)
    assert text.startswith(("Compute ", "The ", "`"))
