"""The study file, input readers, the DuckDB warehouse and release files."""
