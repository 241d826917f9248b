"""The error that a script reports in one line instead of a traceback."""


class InputError(Exception):
    """A file or a setting is unusable. The message names it, and the fix."""


def require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)
