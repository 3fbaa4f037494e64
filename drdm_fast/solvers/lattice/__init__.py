"""Values on a lattice, for up to three dimensions."""
