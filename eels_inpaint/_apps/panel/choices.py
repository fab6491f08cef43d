"""Which of the panel's fields the user has set, and which belong to the file that is open.

The panel fills in some fields itself, such as the elements and the window. It must never do so over a value
of the user's. That cannot be told from the values, since the user may choose just what was there before, so
it is recorded. An ordinary assignment to a field counts as the user's. The panel's own are quiet ones
(`trait_setq`), which notify nobody and so are not recorded.

A scan path, a guide or a setting was chosen for one file, and is wrong for the next. Such fields are emptied
as soon as another file is picked, in sight of the user, so that Open uses exactly what is on the screen.
"""

from typing import Any

from traits.api import HasTraits

from ..._reconstruction.solvers.methods import DEFAULT_METHOD, METHODS

#: The fields that belong to one file: what a message calls each, and its value for a new file.
_OF_ONE_FILE: dict[str, tuple[str, Any]] = {
    "where": ("the scan path, mask or share", ""),
    "select": ("the data set", ""),
    "low_loss_path": ("the low loss", ""),
    "guide_path": ("the guide", ""),
    "method": ("the method", DEFAULT_METHOD),
    "options": ("the settings", {}),
    "correct": ("the correction", METHODS[DEFAULT_METHOD].takes_offsets),
}


class UserChoices:
    """The record of what the user has set in `fields`, which is the panel."""

    def __init__(self, fields: HasTraits) -> None:
        self._fields = fields
        self._set_by_user: set[str] = set()
        #: What the open file had in the fields that were emptied when another was picked.
        self.put_aside: dict[str, Any] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._set_by_user

    def record(self, name: str) -> None:
        self._set_by_user.add(name)

    def forget(self, *names: str) -> None:
        self._set_by_user.difference_update(names)

    def suggest(self, **values: Any) -> None:
        """Fill in those of the fields that the user has not set."""
        self._fields.trait_setq(**{name: value for name, value in values.items() if name not in self})

    def mark_as_used(self) -> None:
        """Note that the open file was processed with the fields as they are, which now belong to it."""
        self.forget(*_OF_ONE_FILE)

    def leave_file(self) -> None:
        """Empty the open file's fields. One that was set but never used is taken to be for the next file."""
        self.forget("select")  # the number of a data set means nothing in another file
        if "method" in self:
            self.record("correct")  # its default goes with the method
        for name, (_, default) in _OF_ONE_FILE.items():
            value = getattr(self._fields, name)
            if name not in self and value != default:
                self.put_aside[name] = value
                self._fields.trait_setq(**{name: default})

    def return_to_file(self) -> None:
        """Put back what `leave_file` emptied, since the open file has been picked again."""
        self.suggest(**self.put_aside)
        self.put_aside = {}

    def start_sample(self) -> list[str]:
        """Begin afresh, as another sample has been opened. Returns the names of what it did not inherit."""
        dropped = [
            _OF_ONE_FILE[name][0]
            for name, value in self.put_aside.items()
            if name not in self and getattr(self._fields, name) != value
        ]
        self._set_by_user = set()
        self.put_aside = {}
        return dropped
