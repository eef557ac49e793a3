"""The local model, the verdict, progress and the record."""
