"""Differences, colouring and noise."""
