"""The members of a system, solved together on one lattice."""
