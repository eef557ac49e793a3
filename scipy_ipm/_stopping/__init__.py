"""The stopping test, and the quadratic model on which it rests."""
