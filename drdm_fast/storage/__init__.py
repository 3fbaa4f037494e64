"""Files: the run folder, configs and points. docs/runs.md describes what is written."""

FORMAT_VERSION = 4
