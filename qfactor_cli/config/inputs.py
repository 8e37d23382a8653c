"""The `input` and `define` keys."""

from typing import Annotated, TypeAlias

from pydantic import Field

from qfactor_cli.config.values import OneOrMore, Section, Text
from qfactor_cli.errors import InputError

Definitions: TypeAlias = dict[str, Text]


class Friend(Section):
    """A table with further columns for the input's rows, which are matched by position."""

    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """They are named as in `input.files`. Together they must hold as many rows as the input."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees."""
    name: Annotated[str, Field(pattern="^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    """If the friend has a name, its columns can also be written `name.column`."""


class Input(Section):
    """The events."""

    files: OneOrMore[Text] = Field(default_factory=list)
    """A path, glob, folder or URL, or a list of them. All files form one sample."""
    tree: Text | None = None
    """The tree to read. It is needed only when a ROOT file holds several trees. A pattern such as
    `DF_*/events` takes all that match."""
    friends: OneOrMore[Friend] = Field(default_factory=list)
    """Other files with further columns for the same rows."""
    select: Text | None = None
    """A cut, as an expression. Rows that fail it are not fitted, and are nobody's neighbour."""
    weight: Text | None = None
    """An expression for each event's weight in the fits. The weight may be negative."""
    event: OneOrMore[Text] = Field(default_factory=list)
    """Columns that together identify an event. Rows with the same values count as one event in
    every error, replica and test."""

    def required_files(self) -> list[str]:
        """Only a caller that brings its own arrays can do without."""
        if not self.files:
            raise InputError("input.files: is missing. Add it to the config, or give --input FILE.")
        return self.files
