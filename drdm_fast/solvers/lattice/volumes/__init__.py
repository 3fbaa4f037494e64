"""Finite volumes, for a conductivity that jumps or reads v.

v has a kink wherever k jumps, which the lattice's splines cannot follow. Here each node owns the
box halfway to its neighbours, and what leaves one box enters the next.
"""
