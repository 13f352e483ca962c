"""The DuckDB warehouse: inputs, stages, runs and releases."""
