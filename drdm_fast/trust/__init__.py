"""Judges any candidate on fresh paths, and refines or bounds a solution's value by them."""
