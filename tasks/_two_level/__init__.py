"""The parts of the two-level model between its tables and its estimator."""
