"""The package's exceptions."""


class UgmmError(Exception):
    """Base class. The message is one line, fit to show to a user."""


class InputError(UgmmError):
    """A file, parameter or argument is unusable. The message names it, the cause and the cure."""


class EstimationError(UgmmError):
    """The input was readable, but holds too little to estimate a trajectory."""
