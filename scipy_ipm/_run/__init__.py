"""The controller: the methods in turn on one budget, and the remedies for what befalls them."""
