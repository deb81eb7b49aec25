"""Long Monte Carlo runs, and timings. `make bench` runs them; docs/benchmarks.md has the figures."""
