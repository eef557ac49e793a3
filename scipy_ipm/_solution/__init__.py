"""The record of a solve, the results that show it, and what is computed at its point."""
