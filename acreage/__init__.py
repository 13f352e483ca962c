"""County estimates from land surveys designed for state figures."""
