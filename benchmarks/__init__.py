"""Speed and memory, always as ratios within one run. Start with `python -m benchmarks`."""
