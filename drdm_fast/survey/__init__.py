"""Pilot paths, and what they tell of a problem. These are facts: the solvers make the choices."""
