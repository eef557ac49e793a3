"""Ways on from a saddle, a plateau, a kink or an infeasible point."""
