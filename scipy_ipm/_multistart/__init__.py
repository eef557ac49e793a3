"""Local solves from many starts, and the distinct minima that they find."""
