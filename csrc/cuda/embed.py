"""Joins kernel.cu and all that it includes into one string of C++: embed.py SOURCE OUTPUT.

The module carries it, so the kernels always agree with the code that plans and launches them.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def marked(line: str) -> str:
    """Put a macro of device.h before a loop of the core. That changes its speed, never its result.

    A counter of one letter runs over rows or columns, but for d. `sweeps` counts iterations.
    """
    line = re.sub(r"\bfor \(int (d|(?!sweeps)\w\w+)\b", r"UTP_OVER_COEFFICIENTS \g<0>", line)
    return re.sub(r"\bfor \(int (?!d)[a-z]\b", r"UTP_OVER_ENTRIES \g<0>", line)


def joined(path: Path, seen: set[Path]) -> Iterator[str]:
    """The lines of a file, with each header in place of its first mention, and no library."""
    seen.add(path)
    name = path.relative_to(ROOT).as_posix()
    yield f'#line 1 "{name}"'
    for number, line in enumerate(path.read_text(encoding="utf-8").splitlines(), 1):
        own = re.match(r'#include "(.+)"', line)
        if own and (header := (path.parent / own[1]).resolve()) not in seen:
            yield from joined(header, seen)
            yield f'#line {number + 1} "{name}"'
        elif line.startswith(("#include", "#pragma once")):
            yield ""
        else:
            yield marked(line) if name.startswith("csrc/core") else line


if __name__ == "__main__":
    source = "\n".join(joined(Path(sys.argv[1]).resolve(), set()))
    Path(sys.argv[2]).write_text(
        f'const char* utp_source = R"source({source}\n)source";\n', encoding="utf-8"
    )
