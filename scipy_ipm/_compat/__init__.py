"""SciPy's own methods, answered by our solver: see `scipy_ipm.compat`."""
