"""Speed and scale, measured against peers. Run `python -m benchmarks`."""
