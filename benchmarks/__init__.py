"""Runs the methods beside their peers. `docs/benchmarks.md` says how, and gives the figures."""
