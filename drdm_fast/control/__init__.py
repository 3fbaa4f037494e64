"""The minimum over u: what is minimised, how, and the stored controls that are fitted to it."""
