"""Messages whose remedies are data, so that Python and each command can name their own arguments.

    raise ValueError(Message("The tree has no branch lengths.", Remedy(" Give ", Argument("lengths", "unit"), ".")))

In Python that ends "Give lengths='unit'.", and on the command line "Give --lengths unit." A command that has no such
option leaves the remedy out. Plain text, which may hold a user's own names, is never changed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias


class Argument(NamedTuple):
    """An argument, a method or a function of Python's. `cli/wording.py` knows which option stands for it."""

    name: str
    value: str | bool | int | None = None
    of: str = ""
    """The function that takes it, if that is not the one which was called."""


class Option(NamedTuple):
    """An option that only commands have, such as `--bayes`."""

    flag: str


class State(NamedTuple):
    """A state that is known by its number until `Message.with_states` names it."""

    number: int
    trait: int = 0
    """Which trait of a pair."""


@dataclass(frozen=True, init=False)
class Remedy:
    """A phrase that is offered only to a reader who has every `Argument` and `Option` in it."""

    parts: tuple["Part", ...]
    otherwise: "Remedy | None"
    """What any other reader is offered."""

    def __init__(self, *parts: "Part | BaseException", otherwise: "Remedy | None" = None) -> None:
        object.__setattr__(self, "parts", _flattened(parts))
        object.__setattr__(self, "otherwise", otherwise)


Part: TypeAlias = str | Argument | Option | State | Remedy
Wording: TypeAlias = Callable[[Argument | Option], str | None]
"""How a reader writes an argument or an option. None if the reader has no such thing."""


def in_python(setting: Argument | Option) -> str | None:
    if isinstance(setting, Option):
        return None
    if setting.of:
        return f"{setting.of}({setting.name}={'...' if setting.value is None else repr(setting.value)})"
    return setting.name if setting.value is None else f"{setting.name}={setting.value!r}"


class Message(str):
    """The text of an error or a warning, in Python's words. It keeps its `parts`, to be put in a command's words.

    A part may be another message, or an exception that holds one. An f-string keeps only a message's text.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *given: Part | BaseException) -> "Message":
        parts = _flattened(given)
        message = super().__new__(cls, _worded(parts, in_python))
        message.parts = parts
        return message

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    def worded(self, wording: Wording) -> str:
        return _worded(self.parts, wording)

    def with_states(self, *names: Sequence[str] | None, quoted: bool = True) -> "Message":
        """The same, with the states' names in place of their numbers. `names` has an entry for each trait."""

        def named(part: Part) -> Part:
            if not isinstance(part, State) or part.trait >= len(names):
                return part
            states = names[part.trait] or ()
            if part.number >= len(states):
                return part
            return repr(states[part.number]) if quoted else states[part.number]

        return Message(*map(named, self.parts))

    def with_arguments(self, names: Mapping[str, str]) -> "Message":
        """The same, with some arguments under other names."""

        def renamed(part: Any) -> Any:
            if isinstance(part, Remedy):
                return Remedy(*map(renamed, part.parts), otherwise=renamed(part.otherwise))
            return part._replace(name=names.get(part.name, part.name)) if isinstance(part, Argument) else part

        return Message(*map(renamed, self.parts))

    def of_trait(self, trait: int) -> "Message":
        """The same, with its states taken as those of one trait of a pair."""
        return Message(*(part._replace(trait=trait) if isinstance(part, State) else part for part in self.parts))

    @property
    def is_plain(self) -> bool:
        """Whether every reader gets the same text."""
        return all(isinstance(part, str) for part in self.parts)

    def to_json(self) -> list[Any]:
        return [_to_json(part) for part in self.parts]

    @classmethod
    def from_json(cls, parts: list[Any]) -> "Message":
        return cls(*map(_from_json, parts))


def joined(separator: str, items: Sequence[Part]) -> Message:
    """As `str.join`."""
    parts: list[Part] = []
    for item in items:
        parts += [separator, item] if parts else [item]
    return Message(*parts)


def _flattened(given: Sequence[Part | BaseException]) -> tuple[Part, ...]:
    parts: list[Part] = []
    for part in given:
        if isinstance(part, BaseException):
            holds_message = len(part.args) == 1 and isinstance(part.args[0], Message)
            part = part.args[0] if holds_message else str(part)
        parts += part.parts if isinstance(part, Message) else [part]
    return tuple(parts)


def _worded(parts: Sequence[Part], wording: Wording) -> str:
    texts = []
    for part in parts:
        if isinstance(part, Remedy):
            texts.append(_offered(part, wording))
        elif isinstance(part, Argument):
            texts.append(wording(part) or str(in_python(part)))
        elif isinstance(part, Option):
            texts.append(part.flag)
        elif isinstance(part, State):
            texts.append(f"state {part.number}")
        else:
            texts.append(part)
    return "".join(texts)


def _offered(remedy: Remedy | None, wording: Wording) -> str:
    while remedy is not None:
        if all(wording(part) is not None for part in remedy.parts if isinstance(part, Argument | Option)):
            return _worded(remedy.parts, wording)
        remedy = remedy.otherwise
    return ""


_KINDS: dict[str, Any] = {"argument": Argument, "option": Option, "state": State}


def _to_json(part: Part | None) -> Any:
    if isinstance(part, Remedy):
        return {"remedy": [_to_json(each) for each in part.parts], "otherwise": _to_json(part.otherwise)}
    if isinstance(part, Argument | Option | State):
        return {type(part).__name__.lower(): list(part)}
    return part


def _from_json(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "remedy" in stored:
        return Remedy(*map(_from_json, stored["remedy"]), otherwise=_from_json(stored["otherwise"]))
    ((kind, fields),) = stored.items()
    return _KINDS[kind](*fields)
