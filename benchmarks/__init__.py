"""Long Monte Carlo runs, and timings, for `make bench`. The figures are in docs/benchmarks.md."""
