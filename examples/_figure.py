"""Saves the figures of the examples, if matplotlib is installed."""

from collections.abc import Callable
from typing import Any


def save(draw: Callable[..., None], path: str, panels: int = 1, **options: Any) -> None:
    """Call ``draw`` with the axes of a row of panels, and write the figure to ``path``."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("\nFor the plot, install matplotlib (the extra `plot`): pip install matplotlib")
        return
    figure = Figure(figsize=(1.4 + 3.8 * panels, 3.5), layout="constrained")
    draw(*figure.subplots(1, panels, squeeze=False, **options)[0])
    figure.savefig(path, dpi=90)
    print(f"\nWrote {path}")
