"""From input files to checked rows, split by state."""
