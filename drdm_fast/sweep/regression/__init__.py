"""Values fitted by least squares on paths, for more than three dimensions."""
