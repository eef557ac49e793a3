"""SciPy's side: the only place that knows the shapes of its arguments."""
