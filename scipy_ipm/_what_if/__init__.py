"""A module path that results pickled by 0.3.0 refer to."""
