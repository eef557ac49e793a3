"""Calling the functions in other processes, in threads or on a cluster."""
