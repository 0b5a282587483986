"""Errors and warnings that know which arguments they name.

So a command can show its flags in their place, and a memo can do without either.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

_IN_WORDS = {
    "products": "the table",
    "scale": "the scale given",
    "period": "the period given",
}


@dataclasses.dataclass(frozen=True)
class Argument:
    """An argument of the function that was called, and the `value` to give it, if any."""

    name: str
    value: Any = None

    def __str__(self) -> str:
        return self.name if self.value is None else f"{self.name}={self.value!r}"


class Message(str):
    """Text that keeps its parts. It reads as a Python programmer would write the arguments."""

    parts: tuple[str | Argument, ...]

    def __new__(cls, *parts: str | Argument) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message


class Advice(Message):
    """The part of a message that says what to type, and so is of no use to a memo's reader."""


class Note(str):
    """A message as its user saw it, and in the `plain` words of a memo."""

    text: str
    plain: str

    def __new__(cls, text: str, plain: str = "") -> "Note":
        note = super().__new__(cls, text)
        note.text = text
        note.plain = plain
        return note


def _message(said: str | Argument | Exception) -> str | Argument:
    if not isinstance(said, Exception):
        return said
    return next((part for part in said.args if isinstance(part, Message | Note)), str(said))


def reword(said: str | Argument | Exception, wording: Callable[[Argument], str]) -> str:
    """A message or an error, with each argument that it names in another `wording`."""
    said = _message(said)
    if isinstance(said, Message):
        return "".join(reword(part, wording) for part in said.parts)
    return wording(said) if isinstance(said, Argument) else said


def for_readers(said: str | Argument | Exception) -> str:
    """A message or an error with no advice, and with words for the arguments that it names."""
    said = _message(said)
    if isinstance(said, Argument):
        return _IN_WORDS.get(said.name, f"the {said.name.replace('_', ' ')}")
    if isinstance(said, Advice):
        return ""
    if not isinstance(said, Message):
        return said.plain if isinstance(said, Note) else said
    text = "".join(map(for_readers, said.parts))
    opens_with_argument = bool(said.parts) and isinstance(said.parts[0], Argument)
    return text[0].upper() + text[1:] if opens_with_argument else text


def as_note(said: str | Exception, wording: Callable[[Any], str] = str) -> str:
    """A message or an error in this `wording`, which keeps its plain words if those differ."""
    text = wording(said)
    plain = for_readers(said)
    return text if text == plain or isinstance(text, Message) else Note(text, plain)


def joined_notes(notes: Sequence[str]) -> str:
    """Those that are not empty, as one."""
    parts = [part for note in notes if note for part in (" ", note)]
    return as_note(Message(*parts[1:]))


def refusal(*parts: str | Argument) -> ValueError:
    return ValueError(Message(*parts))
