"""Messages of errors and warnings that carry their arguments and their remedies as data.

A message must speak the user's language: ``fast=`` in Python, ``--fast`` on the command line, and
``Scheme(fast=...)`` in an experiment. So the code that finds a fault marks those words::

    raise ValueError("Choose another " + Argument("fast", text="fast=") + ".")

Every class here is a string that reads as the message does in Python, and so suits any error or
warning. Join them with ``+``: an f-string keeps the text, but loses the marks.
"""

from typing import Any, Self

QUOTED = "  | "  # This begins each line of another program's output within a message.


class Message(str):
    """A text, and the ``parts`` that it was joined from."""

    parts: tuple[str, ...]

    def __add__(self, other: str) -> "Message":
        return _joined(self, other)

    def __radd__(self, other: str) -> "Message":
        return _joined(other, self)

    def __reduce__(self) -> tuple[Any, ...]:
        # An error that a dask worker raises reaches the user through pickle.
        return str.__new__, (type(self), str(self)), vars(self)


class Argument(Message):
    """The mention of the argument ``name``, perhaps with a ``value``.

    It reads ``name`` or ``name='value'``, unless ``text`` says otherwise.
    """

    name: str
    value: str | None

    def __new__(cls, name: str, value: str | None = None, *, text: str | None = None) -> Self:
        """Mark an argument."""
        self = super().__new__(cls, text or (name if value is None else f"{name}={value!r}"))
        self.name, self.value = name, value
        return self


class Remedy(Message):
    """Advice for a Python user, which comes down to passing these ``arguments``.

    Advice without arguments can be followed only in Python, and is left out elsewhere.
    """

    arguments: tuple[Argument, ...]

    def __new__(cls, text: str, *arguments: Argument) -> Self:
        """Mark a remedy."""
        self = super().__new__(cls, text)
        self.arguments = arguments
        return self


def parts_of(text: str) -> tuple[str, ...]:
    """The plain strings, arguments and remedies that a text consists of."""
    return getattr(text, "parts", (text,))


def _joined(first: str, second: str) -> Message:
    message = Message(f"{first}{second}")
    message.parts = (*parts_of(first), *parts_of(second))
    return message


def message_of(error: object) -> str:
    """The text of an error or a warning, with any marks that it has."""
    first = next(iter(getattr(error, "args", ())), error)
    return first if isinstance(first, Message) else str(error)


def arguments_of(error: BaseException) -> set[str]:
    """The names of the arguments that an error blames, or advises to pass."""
    parts = parts_of(message_of(error))
    advised = [item for part in parts if isinstance(part, Remedy) for item in part.arguments]
    return {part.name for part in (*parts, *advised) if isinstance(part, Argument)}


def add_context(error: BaseException, before: str, after: str = "") -> None:
    """Say where an error arose, keeping its class, its marks and its traceback."""
    error.args = (before + message_of(error) + after,)


# The remedies that several facts about a grid share.
READ_GRID_FILE = Remedy("call .bred.standardize(grid=...)", Argument("grid"))
STANDARDIZE = Remedy("call .bred.standardize()", Argument("convention"), Argument("grid"))
OR_PASS_WEIGHTS = Remedy(", or pass the weights as a DataArray")
