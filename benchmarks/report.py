"""The results as Markdown tables and as a plot."""

from pathlib import Path
from typing import Any

from .cases import FUNCTIONS, Case
from .contenders import PEERS
from .limits import least_time

Row = dict[str, Any]

TITLES = {
    "headline": "Headline sizes",
    "sizes": "Sizes between",
    "orders": "Orders",
    "batches": "Batch sizes",
    "float32": "float32",
    "tall": "Tall matrices",
    "backward": "Forward plus backward",
    "ordinary": "Ordinary tensors (`torch_utp.linalg`)",
    "ties": "Tied batches",
    "memory": "Peak memory beyond input and results",
}


def _number(x: float) -> str:
    return f"{x:.0f}" if x >= 100 else f"{x:.3g}" if x < 10 else f"{x:.1f}"


def ratio(cell: Row | None) -> float | None:
    return None if cell is None or "skipped" in cell else float(cell["theirs"] / cell["ours"])


def _ratio_text(cell: Row | None) -> str:
    if cell is None or "skipped" in cell:
        return "" if cell is None else str(cell["skipped"]).split(":")[0]
    return _number(cell["theirs"] / cell["ours"]) + "†" * cell.get("one_core", False)


def _timing_columns(case: Case, cells: Row, limits: Row) -> dict[str, str]:
    timed = [cell for cell in cells.values() if "ours" in cell]
    if not timed:
        return {peer: _ratio_text(cell) for peer, cell in cells.items()}
    seconds = timed[0]["ours"]
    columns = {"ms": _number(1e3 * seconds)}
    if case.ties:
        return columns | {"cost over distinct": f"{seconds / timed[0]['theirs']:.2f}"}
    columns |= {peer: _ratio_text(cell) for peer, cell in cells.items()}
    if not case.backward:
        least, limit = least_time(case, limits)
        columns["share of limit"] = f"{least / seconds:.0%} {limit}"
    return columns


def _memory_columns(cells: Row) -> dict[str, str]:
    columns = {"input MB": _number(cells["ours"].get("input", 0) / 1e6)}
    for name, cell in cells.items():
        columns[f"{name} MB"] = f"{cell['bytes'] / 1e6:.1f}" if "bytes" in cell else cell["skipped"]
    return columns


def tables(results: Row) -> str:
    """A peer's column is its time over ours. † marks a cell in which both ran on one core."""
    text = []
    for section, title in TITLES.items():
        rows = []
        for row in results["rows"]:
            case = Case(**row["case"])
            if case.section == section:
                first = {"": case.function, "N × batch": case.label}
                first |= {"D": str(case.D)} if section == "orders" else {}
                if section == "memory":
                    rows.append(first | _memory_columns(row["cells"]))
                else:
                    rows.append(first | _timing_columns(case, row["cells"], results["limits"]))
        if rows:
            order = ["", "N × batch", "D", "ms", *PEERS]
            names = list(dict.fromkeys(name for row in rows for name in row))
            names.sort(key=lambda name: order.index(name) if name in order else len(order))
            text.append(_table(title, names, rows))
    text += [_table(title, list(rows[0]), rows) for title, rows in results["tables"].items()]
    return "\n".join(text)


def _table(title: str, names: list[str], rows: list[dict[str, str]]) -> str:
    lines = [names, ["---"] + ["---:"] * (len(names) - 1)]
    lines += [[row.get(name, "") for name in names] for row in rows]
    return f"### {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(results: Row, path: Path) -> None:
    """Each peer's time over ours, against N."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.9), layout="constrained")
    rows = [(Case(**row["case"]), row["cells"]) for row in results["rows"]]
    rows = [
        (case, cells)
        for case, cells in sorted(rows, key=lambda row: row[0].N)
        if case.section in ("headline", "sizes") and (case.N, case.batch) != (8, 1)
    ]
    for axes, function in zip(figure.subplots(1, 2, sharey=True), FUNCTIONS, strict=True):
        for index, peer in enumerate(PEERS):
            found = [(c.N, ratio(cells.get(peer))) for c, cells in rows if c.function == function]
            points = [(N, value) for N, value in found if value is not None]
            plain = peer == "torch.linalg"
            label = "torch.linalg, with no derivatives" if plain else peer
            if points:
                sizes, values = zip(*points, strict=True)
                axes.loglog(
                    sizes, values, "o--" if plain else "o-", ms=3, c=f"C{index}", label=label
                )
        axes.axhline(1, color="black", linewidth=0.8)
        axes.set(title=f"{function} with three orders of derivatives", xlabel="N")
        ticks = [2, 4, 8, 16, 32, 64, 128, 256, 512]
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}×")
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("time over torch_utp's (float64)")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False
    )
    figure.savefig(path, dpi=110)
