"""The value, control and test networks, and their scaling to a problem."""
