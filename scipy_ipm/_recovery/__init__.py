"""Ways on from a stall or a saddle."""
