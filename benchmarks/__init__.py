"""One command for each table and plot in docs/: `python -m benchmarks.<name>`."""
