"""The one layer through which every input file is read."""
