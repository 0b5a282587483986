"""Errors and warnings that know which arguments they name, so that a command can show its flags."""

import dataclasses
from collections.abc import Callable
from typing import Any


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


def reword(said: str | Argument | Exception, wording: Callable[[Argument], str]) -> str:
    """A message or an error, with each argument that it names in another `wording`."""
    if isinstance(said, Exception):
        said = next((part for part in said.args if isinstance(part, Message)), str(said))
    if isinstance(said, Message):
        return "".join(reword(part, wording) for part in said.parts)
    return wording(said) if isinstance(said, Argument) else said


def refusal(*parts: str | Argument) -> ValueError:
    return ValueError(Message(*parts))
