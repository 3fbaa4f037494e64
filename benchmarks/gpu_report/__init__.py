"""What to run first on a GPU, in stages that each end within eight minutes."""
