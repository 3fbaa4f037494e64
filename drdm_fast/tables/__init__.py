"""Text tables as spreadsheets, R, pandas, NumPy and people save them. See docs/runs.md."""
