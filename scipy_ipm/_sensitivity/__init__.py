"""How a solution moves with its problem, and how sure it is."""
