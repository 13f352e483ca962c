"""The ways in which a task fails, told apart by whether trying again can help."""


class StateFault(Exception):
    """The data, the model or the time limit stops this state. Trying again would do the same."""


class TransientFault(Exception):
    """A killed worker, a lock or an I/O error. The task is tried again."""


class RunFailed(Exception):
    """Ends the flow as Failed, so that the UI offers Retry."""
