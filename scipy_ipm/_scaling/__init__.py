"""Finding the variables' lengths, and the units."""
