"""Time torch_utp against its peers, and write tables, JSON and a plot."""

import argparse
import dataclasses
import importlib.metadata
import importlib.util
import json
import platform
import re
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from . import functions, limits, measure, programs, report
from .cases import Case, all_cases, memory_cases
from .contenders import peers_for
from .worker import Worker

_PACKAGES = {"jax recurrences": "jax", "nested jax jvp": "jax", "AlgoPy": "algopy"}


class Runner:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.own = Worker(options.threads)
        self.peers = Worker(options.threads, pin=True)
        self.one_core = Worker(1, pin=True, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        # With a fixed threshold, malloc returns freed blocks, and resident size follows use.
        self.memory = Worker(options.threads, MALLOC_MMAP_THRESHOLD_="65536")
        self.hangs = 0

    def cells(self, case: Case) -> dict[str, Any]:
        device, budget, timeout = self.options.device, self.options.budget, self.options.timeout
        if case.section == "memory":
            names = ("ours", "recurrences")
            return {
                n: self.memory.call(timeout, measure.peak_memory, case, n, device) for n in names
            }
        if case.ties:
            return {"distinct": self.own.call(timeout, measure.compare_ties, case, device, budget)}
        cells = {}
        for peer in peers_for(case):
            call = (timeout, measure.compare, case, peer, device, budget)
            if peer not in _PACKAGES:
                cells[peer] = self.own.call(*call)
            elif not self.options.no_peers and importlib.util.find_spec(_PACKAGES[peer]):
                cells[peer] = self._outside(peer, call)
        return cells

    def measure(self, peer: str, *call: Any) -> dict[str, Any]:
        options = self.options
        call = (options.timeout, *call, options.device, options.budget)
        return self._outside("jax recurrences", call) if peer == "jax" else self.own.call(*call)

    def program(self, name: str) -> dict[str, str]:
        """On one core, where JAX cannot deadlock. Compiling takes much longer than a cell."""
        options, call = self.options, self.one_core.call
        arguments = name, options.device, 3 * options.budget
        peers = not options.no_peers and all(map(importlib.util.find_spec, ("jax", "folx")))
        eager = call(4 * options.timeout, programs.eager, *arguments)
        compiled = call(20 * options.timeout, programs.compiled, *arguments, peers)
        return programs.row(name, eager, compiled)

    def _outside(self, peer: str, call: tuple[Any, ...]) -> dict[str, Any]:
        """JAX's batched LAPACK can deadlock on few cores. Then both sides run on one core."""
        if _PACKAGES[peer] != "jax" or self.hangs < 2:
            cell = self.peers.call(*call)
            if cell.get("skipped") != "timed out":
                return cell
            self.hangs += 1
        return self.one_core.call(*call) | {"one_core": True}


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    name = names[0] if names else platform.processor() or platform.machine()
    return f"{name} ({torch.backends.cpu.get_cpu_capability()})"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    sections = [*report.TITLES, *functions.SECTIONS, "programs"]
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--budget", type=float, default=0.4, help="seconds to time each cell")
    parser.add_argument("--timeout", type=float, default=30, help="seconds that end a cell")
    parser.add_argument("--no-peers", action="store_true", help="leave out JAX, folx and AlgoPy")
    parser.add_argument("--output", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}; choose from {', '.join(sections)}")

    torch.set_num_threads(options.threads)
    packages = list(filter(importlib.util.find_spec, ("torch", "jax", "folx", "algopy")))
    results: dict[str, Any] = {
        "machine": _processor(),
        "device": options.device,
        "threads": options.threads,
        "versions": {name: importlib.metadata.version(name) for name in packages},
        "limits": limits.machine(options.device),
        "rows": [],
        "tables": {},
    }
    runner = Runner(options)
    wanted = options.sections or sections
    for case in (
        progress := tqdm([c for c in all_cases() + memory_cases() if c.section in wanted])
    ):
        progress.set_description(f"{case.section}: {case.function} {case.label}")
        results["rows"].append({"case": dataclasses.asdict(case), "cells": runner.cells(case)})
    for section, (title, peer, rows) in functions.SECTIONS.items():
        if section in wanted and peer in packages and not (options.no_peers and peer != "torch"):
            results["tables"][title] = list(tqdm(rows(runner.measure), section))
    if "programs" in wanted:
        results["tables"]["Whole programs"] = list(map(runner.program, tqdm(programs.JOBS)))

    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "results.json").write_text(json.dumps(results, indent=1))
    (options.output / "results.md").write_text(text := report.tables(results), encoding="utf-8")
    if {"headline", "sizes"} & set(wanted):
        report.plot(results, options.output / "speed.png")
    peak, bandwidth = results["limits"]["flops"] / 1e9, results["limits"]["bandwidth"] / 1e9
    print(f"{text}\nA peer's column is its time over ours; † marks both sides on one core.")
    print(f"On {results['machine']}, with {options.threads} threads.")
    print(f"Limits: {peak:.0f} GFLOP/s, {bandwidth:.1f} GB/s. Written to {options.output}.")


if __name__ == "__main__":
    main()
