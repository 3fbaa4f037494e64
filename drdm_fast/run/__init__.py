"""From a problem and its settings to a solution: the one driver, and all that surrounds it."""
