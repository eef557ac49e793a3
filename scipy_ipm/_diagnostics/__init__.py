"""Ways to look at a run: the log, the report, plots and the derivative check."""
