"""The list of operators in the manual. Run this file to rewrite it."""

import re
import textwrap
from pathlib import Path

from torch_utp._engine import table

PAGE = Path(__file__).parents[2] / "docs" / "jet-coverage.md"
NAMES = table.operator_names(table.RULES)  # before any test adds a rule
HOMES = {"aten.": "torch.ops.aten", "torch_utp.linalg.": "torch_utp.linalg"}


def current_page():
    paragraphs = []
    for prefix, home in HOMES.items():
        members = [f"`{name.removeprefix(prefix)}`" for name in NAMES if name.startswith(prefix)]
        paragraphs.append(textwrap.fill(f"**{home}:** {', '.join(members)}.", 110))
    listing = "\n" + "\n\n".join(paragraphs) + "\n"
    between = r"(?s)(?<=<!-- operators -->).*(?=<!-- end of operators -->)"
    page, count = re.subn(between, listing, PAGE.read_text(encoding="utf-8"))
    assert count == 1
    return page


def test_the_list_of_operators_is_current():
    assert PAGE.read_text(encoding="utf-8") == current_page(), f"Run python {__file__}"


if __name__ == "__main__":
    PAGE.write_text(current_page(), encoding="utf-8")
