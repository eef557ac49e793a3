"""Many small problems at once. Arrays have their members on the last axis."""
