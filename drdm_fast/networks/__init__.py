"""The value, control and test networks."""
