"""What a solver returns: a value function, any control, and the conditions that they go with."""
