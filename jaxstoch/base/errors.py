"""The exceptions. They need no JAX, so that the command line can refuse a flag at once."""

from .printing import printable
from .status import Status


class JaxstochError(ValueError):
    """Bad input. The message names the cause and the remedy.

    Attributes:
        status: The `Status` that the same failure gives under `jit`, if it has one.
        settings: The keywords that the remedy names.
    """

    def __init__(self, message: str = "", *, status: Status | None = None, settings: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.status, self.settings = status, settings

    def __str__(self) -> str:
        return printable(super().__str__())


class WriteError(JaxstochError):
    """A file could not be written. If it is a checkpoint, the run goes on."""


class JaxstochWarning(UserWarning):
    """A result that needs a second look."""

    def __str__(self) -> str:
        return printable(super().__str__())
