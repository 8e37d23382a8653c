"""The `input` and `define` keys."""

from typing import Annotated, TypeAlias

from pydantic import Field

from qfactor_cli.config.values import OneOrMore, Section, Text
from qfactor_cli.errors import InputError

Definitions: TypeAlias = dict[str, Text]


class Friend(Section):
    """Further columns for the input's rows, matched by position."""

    files: Annotated[OneOrMore[Text], Field(min_length=1)]
    """As `input.files`, in any format. Together they hold as many rows as the input."""
    tree: Text | None = None
    """Needed only when a ROOT file holds several."""
    name: Annotated[str, Field(pattern="^[A-Za-z][A-Za-z0-9_]*$")] | None = None
    """With a name, its columns can also be written `name.column`."""


class Input(Section):
    """The events."""

    files: OneOrMore[Text] = Field(default_factory=list)
    """A path, glob, folder or URL, or a list of them. All files form one sample."""
    tree: Text | None = None
    """Needed only when a ROOT file holds several. A pattern such as `DF_*/events` takes all
    matches."""
    friends: OneOrMore[Friend] = Field(default_factory=list)
    """Other files with further columns for the same rows."""
    select: Text | None = None
    """Expression. Other rows are neither fitted nor neighbours."""
    weight: Text | None = None
    """Expression: each event's weight in every fit. It may be negative."""
    event: OneOrMore[Text] = Field(default_factory=list)
    """Columns that together identify an event. Rows that share them count as one in every error,
    replica and test."""

    def required_files(self) -> list[str]:
        """Only a caller that brings its own arrays can do without."""
        if not self.files:
            raise InputError("input.files: is missing. Add it to the config, or give --input FILE.")
        return self.files
