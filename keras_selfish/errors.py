"""The errors that a user can act on. The CLI prints them without a traceback."""


class SelfishError(Exception):
    """Work could not go on, for a reason that the message gives."""

    exit_code = 1


class InputError(SelfishError, ValueError):
    """A file, array or setting is not usable as it is."""

    exit_code = 2


class DivergedError(SelfishError, FloatingPointError):
    """Training or evolution gave NaN or infinity."""
