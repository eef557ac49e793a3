"""`Solver`: one problem, set up once and solved for many values of a parameter."""
