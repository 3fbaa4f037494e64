"""The settings that were not given, from what the problem is."""
