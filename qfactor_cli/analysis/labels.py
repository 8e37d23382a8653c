"""Short names for the expressions that plots show."""

from collections.abc import Iterable

from qfactor_cli.config.schema import Config
from qfactor_cli.expressions import contains

LONGEST = 32


class Labels:
    """The label of each expression: its name under `define`, its own text if that is short, or
    else a stand-in that a caption must explain."""

    def __init__(self, config: Config) -> None:
        self._define, self._stand_ins = config.define, dict[str, str]()
        self._references = [reference.column for reference in config.reference]

    def _is_same(self, first: str, second: str) -> bool:
        return contains(first, second, self._define) and contains(second, first, self._define)

    def name(self, expression: str) -> str:
        """The name that `define` has for it, or else itself."""
        if expression.strip() in self._define:
            return expression.strip()
        return next((name for name in self._define if self._is_same(name, expression)), expression)

    def __call__(self, expression: str) -> str:
        if len(name := self.name(expression)) <= LONGEST:
            return name
        for number, reference in enumerate(self._references, 1):
            if self._is_same(reference, name):
                return "reference" + f" {number}" * (len(self._references) > 1)
        return self._stand_ins.setdefault(name, f"variable {len(self._stand_ins) + 1}")

    def explain(self, expressions: Iterable[str]) -> str:
        """A sentence for each of them that has a stand-in."""
        long = {self(text): text for text in expressions if self(text) != self.name(text)}
        return " ".join(f"“{short}” is {text}." for short, text in long.items())
