"""Typical scales and scaling factors."""
