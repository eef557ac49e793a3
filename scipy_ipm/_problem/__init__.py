"""The user's model, its slack form, and the diagnosis of roughness."""
