"""Paths, and the random difference along them."""
