"""The error of a fit that cannot be made."""


class EstimationError(ValueError):
    """The data do not support the estimate. The message gives the cause and the remedy."""
