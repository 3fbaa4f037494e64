"""Runs a system. Each member is a run of its own, in which the others' values are given."""
