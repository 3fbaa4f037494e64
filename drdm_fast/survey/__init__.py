"""The settings of a run, and the defaults that follow from a problem."""
