"""Least squares and curve fitting, as front ends of the same methods."""
