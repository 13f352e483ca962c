"""Design-based simulation of a study: the work behind `acreage evaluate`."""
