"""Files: the run folder, configs and points. docs/run-format.md describes what is written."""

FORMAT_VERSION = 1
