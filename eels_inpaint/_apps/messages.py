"""Warnings and errors in the words of a front end.

The package writes each message once, for someone who uses Python, and marks it up in two ways:

- Every name of the API stands in backticks, as `keyword` or `keyword=value`.
- A warning is a `Caution`, which keeps its cause apart from its remedy, and names the remedy by an `option`.

A front end gives a `Wording` its own names and remedies. No front end matches or replaces English, so a
message can be rewritten without breaking one.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .._utils.warnings import Caution

_QUOTED = re.compile(r"`([^`]*)`")
_BEFORE_A_STATEMENT = re.compile(r"(?<=\.)(?= [A-Z`])|(?=; )")
#: The errors that the package raises on purpose, with a message for the user.
_EXPECTED_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)


@dataclass(frozen=True)
class Wording:
    """How one front end words a message."""

    #: Takes a keyword and the text of its value (empty if it has none). Returns what the front end calls
    #: that, or None if it has no such setting.
    spell: Callable[[str, str], str | None]
    #: The front end's own advice, by a warning's `option`.
    remedies: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, message: str | BaseException) -> str:
        """The message's cause, and then any remedy that can be followed in this front end."""
        caution = Caution.of(text_of(message) if isinstance(message, BaseException) else message)
        remedy = caution[len(caution.cause) :].strip()
        if caution.option in self.remedies:
            remedy = self.remedies[caution.option]
        elif not self._can_follow(remedy):
            remedy = ""
        return _QUOTED.sub(self._replace, f"{caution.cause} {remedy}".strip())

    def brief(self, note: str) -> str:
        """A note's first statement, and those of the later ones that can be followed in this front end."""
        first, *later = _BEFORE_A_STATEMENT.split(note)
        kept = first + "".join(statement for statement in later if self._can_follow(statement))
        return _QUOTED.sub(self._replace, kept)

    def _can_follow(self, text: str) -> bool:
        return all(self._spell_quoted(quoted) is not None for quoted in _QUOTED.findall(text))

    def _replace(self, match: re.Match[str]) -> str:
        return self._spell_quoted(match[1]) or match[1]

    def _spell_quoted(self, quoted: str) -> str | None:
        keyword, _, value = quoted.partition("=")
        return self.spell(keyword, value)


def text_of(error: BaseException) -> str:
    """An error's message, which stays a `Caution` if it is one. An unforeseen error is called a fault."""
    if len(error.args) == 1 and isinstance(error.args[0], Caution):
        return error.args[0]
    is_explained = isinstance(error, _EXPECTED_ERRORS) and " " in str(error)
    if is_explained:
        return str(error)
    return f"It failed with {type(error).__name__}: {error}. That is a fault of eels_inpaint."
