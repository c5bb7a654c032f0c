"""The one exception that means "you can fix this"."""


class InputError(ValueError):
    """The user's input or settings are wrong. The message names the cause and the fix."""
