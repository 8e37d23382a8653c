"""The `input` and `define` keys."""

from typing import TypeAlias

from pydantic import Field

from qfactor_cli.config.values import OneOrMore, Section, Text
from qfactor_cli.errors import InputError

Definitions: TypeAlias = dict[str, Text]


class Input(Section):
    """The events."""

    files: OneOrMore[Text] = Field(default_factory=list)
    """A path, glob, folder or URL, or a list of them. All files form one sample."""
    tree: Text | None = None
    """Needed only when a ROOT file holds several."""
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
