"""The methods in turn on one budget, and acting on verdicts."""
