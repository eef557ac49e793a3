"""What the methods share: iterates, the start, restoration and the monitor."""
