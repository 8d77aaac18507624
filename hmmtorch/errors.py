"""The one exception that bad input raises."""


class InputError(ValueError):
    """Something that the caller supplied cannot be used. The message gives the place, the cause and a way out."""


class InputWarning(UserWarning):
    """Input that can be used, but that makes the result doubtful."""
