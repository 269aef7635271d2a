"""Speed, memory and accuracy beside peers. `python -m benchmarks` rewrites README_bench.md."""
