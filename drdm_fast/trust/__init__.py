"""How wrong a solution is: against a reference, and without one."""
