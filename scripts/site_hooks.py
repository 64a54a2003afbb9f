"""For MkDocs: the pages and examples that lie outside docs/, and the reference from docstrings."""

import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
OUTSIDE = "README.md", "CHANGELOG.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE", "examples/*.py"


def on_files(files: Files, config: Any) -> Files:
    for path in (path for pattern in OUTSIDE for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix().replace("README", "index")
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "reference.md":
        return "\n\n".join(["# Reference", *reference()])
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown).replace("](README.md", "](index.md")


def reference() -> Iterator[str]:
    sys.path.insert(0, str(ROOT))
    import torch_utp

    for module in torch_utp, torch_utp.linalg, torch_utp.return_types:
        yield from (f"## {module.__name__}", described(module))
        tuples = [name for name, member in vars(module).items() if hasattr(member, "_fields")]
        for name in tuples or module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield f"### {name} {{#{module.__name__}.{name}}}"
                yield f"```python\n{module.__name__}.{name}{parameters(member)}\n```"
                yield described(member)


def parameters(member: Any) -> str:
    if inspect.isclass(member) and issubclass(member, Warning):
        return ""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(member).parameters.values()]
    return str(inspect.Signature(bare))


def described(member: Any) -> str:
    """The docstring, with sections such as "Args:" as lists."""
    if not member.__doc__:
        raise SystemExit(f"{member} has no docstring.")
    text = re.sub(r"(?m)^(\w+):$", r"**\1**\n", inspect.cleandoc(member.__doc__))
    return re.sub(r"(?m)^    (\w[\w., ]*): ", r"- `\1`: ", text)
