"""Parsing an expression into a tree. Spellings that NumPy and ROOT read differently are refused."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from qfactor_cli.errors import InputError

MAX_CHARACTERS = 50_000
MAX_TOKENS = 5_000
MAX_DEPTH = 64
EITHER_NOT_BOTH = "For 'one but not both', write '(a > 0) != (b > 0)'; for a power, '**'."


class ExpressionError(InputError):
    """The cause and the fix. Whoever catches it adds the config key and the file."""


class LengthError(ExpressionError):
    """Two lists that must be paired differ in length, first in this `row` of the batch."""

    def __init__(self, first: str, second: str, row: int) -> None:
        super().__init__(
            f"the lists '{first}' and '{second}' differ in length, so their elements cannot be "
            "paired. Pick one element of either, as in 'x[0]', or look it up, as in 'x[index]'."
        )
        self.row = row


class UnknownNameError(ExpressionError):
    """A `name` is neither a column nor a definition."""

    def __init__(self, name: str, hint: str) -> None:
        super().__init__(f"there is no column '{name}'. {hint}")
        self.name = name


class KindError(ExpressionError):
    """A number, a list or a vector stands where another is needed, whatever the rows hold."""


@dataclass(frozen=True)
class Literal:
    """A number or a quoted text."""

    value: int | float | str


@dataclass(frozen=True)
class Name:
    """The name of a column, definition, constant or function."""

    name: str


@dataclass(frozen=True)
class Member:
    """A field or property, as in `owner.name`."""

    owner: Node
    name: str


@dataclass(frozen=True)
class Subscript:
    """An element of a list, as in `owner[index]`."""

    owner: Node
    index: Node


@dataclass(frozen=True)
class Each:
    """An index that stands for every element, as in `x[][0]`.

    The colon of `x[:, 0]` is one with the number of `indices` after it. It stands for the rows,
    unless their elements are candidates that each hold an array to pick from.
    """

    indices: int = 0


@dataclass(frozen=True)
class Call:
    """A call of a function or method."""

    function: Node
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Unary:
    """An operator before one operand."""

    operator: str
    operand: Node


@dataclass(frozen=True)
class Chain:
    """A run of operators of one precedence. It is flat, so a long list of cuts is no deep tree."""

    operators: tuple[str, ...]
    operands: tuple[Node, ...]
    caret: bool = field(default=False, compare=False)  # a power that was written with ^


@dataclass(frozen=True)
class OneOf:
    """A test for one of several values, as in `value in (1, 2)`."""

    value: Node
    choices: tuple[Node, ...]


Node = Literal | Name | Member | Subscript | Each | Call | Unary | Chain | OneOf

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BY_PRECEDENCE = [
    ("||",),
    ("&&",),
    COMPARISONS,
    ("|",),
    ("&",),
    ("<<", ">>"),
    ("+", "-"),
    ("*", "/", "//", "%"),
]
_PRECEDENCE = {operator: level for level, group in enumerate(_BY_PRECEDENCE) for operator in group}
_PRECEDENCE_OF_IN = _PRECEDENCE["<"]
_HINTS = {
    "=": " To compare, write '=='.",
    "[": " To test for one of several values, write 'x in (1, 2)'.",
    "@": " To count the elements of a list, write 'len(x)'.",
    "if": " To choose between values, write 'where(condition, a, b)'.",
}
_WORDS = {"and": "&&", "or": "||", "not": "not"}
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
                 (?:(?i:f|u?ll?|l{0,2}u)\b)?)
    | (?P<name>[^\W\d]\w*(?:::\w+)*\$?)
    | (?P<column>`[^`]+`)
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<operator>\*\*|//|&&|\|\||<<|>>|->|[<>=!]=|[-+*/%^<>!~&|()\[\],.?:])
    | (?P<stray>\S))""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class _Token:
    """A number, name, text or operator, with its place in the expression."""

    kind: str
    text: str
    position: int


@lru_cache(maxsize=1 << 14)
def parse(text: str) -> Node:
    if len(text) > MAX_CHARACTERS:
        raise ExpressionError(f"it has more than {MAX_CHARACTERS:,} characters. Shorten it.")
    tokens = []
    for match in _TOKEN.finditer(text.rstrip()):
        kind = match.lastgroup or ""
        word, position = match[kind], match.start(kind)
        if kind == "name" and word in _WORDS:
            kind, word = "operator", _WORDS[word]
        tokens.append(_Token(kind, word, position))
    if len(tokens) > MAX_TOKENS:
        raise ExpressionError(f"it has more than {MAX_TOKENS:,} names, numbers and operators.")
    parser = _Parser([*tokens, _Token("end", "", len(text))])
    tree = parser.expression()
    parser.expect("")
    _check_depth(sum(1 for _ in levels(tree)))
    return tree


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ExpressionError(f"it is nested more than {MAX_DEPTH} levels deep. Simplify it.")


def levels(tree: Node) -> Iterator[list[Node]]:
    """Yield the nodes at each depth of the tree, from the top."""
    level = [tree]
    while level:
        yield level
        values = [value for node in level for value in vars(node).values()]
        values = [item for v in values for item in (v if isinstance(v, tuple) else [v])]
        level = [value for value in values if isinstance(value, Node)]


def path_of(node: Node) -> tuple[list[str], list[Node]]:
    """Return the names and the indices in `a.b[i].c`. There are no names in `f(x).c`."""
    names: list[str] = []
    indices: list[Node] = []
    while isinstance(node, Member | Subscript):
        if isinstance(node, Member):
            names.insert(0, node.name)
        else:
            indices.insert(0, node.index)
        node = node.owner
    return ([node.name, *names] if isinstance(node, Name) else []), indices


def name_of(node: Node) -> str:
    """Return `a.b.c` for `a.b[i].c`, and an empty text for anything that is computed."""
    return ".".join(path_of(node)[0])


class _Parser:
    """A recursive-descent parser of the tokens of one expression."""

    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = tokens[::-1]
        self._depth = 0
        self._bracketed: set[int] = set()

    def expression(self) -> Node:
        """Parse one complete expression, which may be `condition ? a : b`."""
        self._depth += 1
        _check_depth(self._depth)
        tree = self._binary(0)
        if self._take("?"):
            chosen = self.expression()
            self.expect(":")
            tree = Call(Name("where"), (tree, chosen, self.expression()))
        self._depth -= 1
        return tree

    def expect(self, text: str) -> None:
        """Consume the next token, which must be `text`. The empty text stands for the end."""
        if not self._take(text):
            raise self._unexpected_token_error(f"'{text}'" if text else "an operator")

    def _take(self, *texts: str) -> _Token | None:
        """Consume and return the next token if it is one of `texts`."""
        return self._tokens.pop() if self._tokens[-1].text in texts else None

    def _unexpected_token_error(self, wanted: str) -> ExpressionError:
        token = self._tokens[-1]
        if token.kind == "end":
            return ExpressionError(f"it ends where {wanted} should follow.")
        hint = _HINTS.get(token.text, "")
        return ExpressionError(
            f"expected {wanted} at character {token.position + 1}, not '{token.text[:40]}'.{hint}"
        )

    def _nested(self, lowest: int) -> Node:
        """Parse an operand with operators of precedence `lowest` or higher, one level deeper."""
        self._depth += 1
        _check_depth(self._depth)
        tree = self._binary(lowest)
        self._depth -= 1
        return tree

    def _binary(self, lowest: int) -> Node:
        """Parse operands joined by binary operators of precedence `lowest` or higher."""
        tree = self._parse_unary_or_power()
        while (level := self._next_precedence()) >= lowest:
            if self._tokens[-1].text in ("in", "not"):
                tree = self._one_of(tree)
                continue
            operators, operands = [], [tree]
            while token := self._take(*_BY_PRECEDENCE[level]):
                operators.append(token.text)
                operands.append(self._nested(level + 1))
            tree = Chain(tuple(operators), tuple(operands))
            if operators[0] in COMPARISONS:
                self._check_comparison(tree)
        return tree

    def _next_precedence(self) -> int:
        """Return the precedence of the next token, or −1 if it is no binary operator."""
        ahead = [token.text for token in self._tokens[:-3:-1]]
        is_in = ahead[0] == "in" or ahead == ["not", "in"]
        return _PRECEDENCE_OF_IN if is_in else _PRECEDENCE.get(ahead[0], -1)

    def _one_of(self, value: Node) -> Node:
        """Parse the `in (…)` or `not in (…)` that follows `value`."""
        negated = self._take("not")
        self.expect("in")
        if not (opening := self._take("(", "[")):
            raise self._unexpected_token_error("a list such as '(1, 2)'")
        tree = OneOf(value, self._parse_items_until(")" if opening.text == "(" else "]"))
        if not tree.choices:
            raise ExpressionError("the list after 'in' is empty. Name at least one value.")
        is_negation = isinstance(value, Unary) and value.operator in "!~"
        if (
            (is_negation and id(value) not in self._bracketed)
            or self._is_bare(value, "&", "|", *COMPARISONS)
            or self._next_precedence() >= _PRECEDENCE_OF_IN
        ):
            raise ExpressionError("'in' can be grouped in two ways here. Add brackets.")
        return Unary("!", tree) if negated else tree

    def _parse_items_until(self, closing: str) -> tuple[Node, ...]:
        items: list[Node] = []
        while not self._take(closing):
            items.append(self.expression())
            if not self._take(",") and self._tokens[-1].text != closing:
                raise self._unexpected_token_error(f"',' or '{closing}'")
        return tuple(items)

    def _check_comparison(self, chain: Chain) -> None:
        """Refuse a comparison that NumPy and ROOT would read differently."""
        if any(map(self._may_be_xor, chain.operands[1:-1])):
            raise ExpressionError(f"'^' stands between two comparisons. {EITHER_NOT_BOTH}")
        if any(self._is_bare(operand, "&", "|") for operand in chain.operands):
            raise ExpressionError(
                "NumPy and ROOT group '&' or '|' beside a comparison differently. Add brackets, "
                "as in '(a > 1) & (b < 2)' or '(bits & 4) != 0', or use '&&' and '||'."
            )
        if len(chain.operators) > 1 and {"==", "!="} & set(chain.operators):
            raise ExpressionError(
                "NumPy and ROOT read a chain with '==' or '!=' differently. Add brackets, or "
                "write it as 'a == b && b == c'."
            )

    def _may_be_xor(self, node: Node) -> bool:
        """Tell whether a `^` may be meant as xor, as in `a > 0 ^ b > 0` but not `0 < x^2 < 1`."""
        node = _without_unary_operators(node)
        if not isinstance(node, Chain) or id(node) in self._bracketed:
            return False
        if node.caret:
            exponent = _without_unary_operators(node.operands[1])
            return not isinstance(exponent, Literal) and id(exponent) not in self._bracketed
        return any(map(self._may_be_xor, node.operands))

    def _is_bare(self, node: Node, *operators: str) -> bool:
        """Tell whether the node is a chain of these operators with no brackets around it."""
        bare = isinstance(node, Chain) and node.operators[0] in operators
        return bare and id(node) not in self._bracketed

    def _parse_unary_or_power(self) -> Node:
        if self._take("not"):
            return Unary("!", self._nested(_PRECEDENCE["<"]))
        if token := self._take("-", "+", "!", "~"):
            return Unary(token.text, self._nested(len(_BY_PRECEDENCE)))
        base = self._postfix()
        if not (token := self._take("**", "^")):
            return base
        exponent = self._nested(len(_BY_PRECEDENCE))
        if token.text == "^" and self._is_bare(_without_unary_operators(exponent), "**"):
            raise ExpressionError("'a^b^c' can be read in two ways. Add brackets.")
        return Chain(("**",), (base, exponent), caret=token.text == "^")

    def _postfix(self) -> Node:
        """Parse a value with the `.name`, `[index]` and `(arguments)` that follow it."""
        tree = self._atom()
        while token := self._take(".", "->", "[", "("):
            if token.text == "[":
                tree = self._indexed(tree)
            elif token.text == "(":
                tree = Call(tree, self._parse_items_until(")"))
            elif self._tokens[-1].kind == "name":
                tree = Member(tree, self._tokens.pop().text)
            else:
                raise self._unexpected_token_error("a name")
        return tree

    def _indexed(self, tree: Node) -> Node:
        """Parse the index of `x[0]`, of ROOT's `x[]`, or of NumPy's `x[:, 0]`."""
        if self._take("]"):
            return Subscript(tree, Each())
        if not self._take(":"):
            indices = [self.expression()]
        else:
            indices = []
            while not indices or self._tokens[-1].text == ",":
                self.expect(",")
                indices.append(Each() if self._take(":") else self.expression())
            indices.insert(0, Each(len(indices)))
        self.expect("]")
        for index in indices:
            tree = Subscript(tree, index)
        return tree

    def _atom(self) -> Node:
        """Parse a number, a quoted text, a name or an expression in brackets."""
        if self._take("("):
            tree = self.expression()
            self.expect(")")
            self._bracketed.add(id(tree))
            return tree
        if self._tokens[-1].kind not in ("number", "name", "column", "text"):
            raise self._unexpected_token_error("a column, number or '('")
        token = self._tokens.pop()
        if token.kind == "number":
            return Literal(_parse_number(token.text))
        if token.kind == "text":
            return Literal(token.text[1:-1])
        return Name(token.text.strip("`"))


def _without_unary_operators(node: Node) -> Node:
    while isinstance(node, Unary):
        node = node.operand
    return node


def _parse_number(text: str) -> int | float:
    text = text.rstrip("uUlL")
    if text[:2] in ("0x", "0X"):
        if (value := int(text, 16)) >= 2**64:
            raise ExpressionError("a hexadecimal number has more than 64 bits.")
        return value
    if text[-1] in "fF":
        with np.errstate(over="ignore"):
            return float(np.float32(text[:-1]))
    return int(text) if text.isdigit() and len(text) <= 20 and int(text) < 2**64 else float(text)
