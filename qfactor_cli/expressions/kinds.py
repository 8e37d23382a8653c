"""Which kinds of value go together: numbers, text, vectors and lists."""

from collections.abc import Sequence

from qfactor_cli.expressions import operators
from qfactor_cli.expressions.arrays import Flat, Lists
from qfactor_cli.expressions.lists import Value, as_lists
from qfactor_cli.expressions.syntax import ExpressionError, KindError, Literal, Node, name_of
from qfactor_cli.expressions.values import TextAsNumberError, floats, is_text
from qfactor_cli.expressions.vectors import NoEnergyError, NoVectorError, Vector


def as_flat(value: Value, node: Node, *, allow_text: bool = False) -> Flat:
    if isinstance(value, Flat) and (allow_text or not is_text(value)):
        return value
    if (lists := as_lists(value)) is not None:
        raise KindError(
            f"'{lists.name}' holds a list in each row. Pick one element, as in '{lists.name}[0]', "
            "or use len, sum, min or max."
        )
    if isinstance(value, Vector):
        example = f"{name_of(node) or '(…)'}.{'CosTheta' if value.t is None else 'M'}()"
        raise KindError(f"a vector is used as a number. Pick a property, as in '{example}'.")
    raise TextAsNumberError(name_of(node) or None)


def as_vector(value: Value, node: Node, user: str, *, needs_energy: bool = False) -> Vector:
    """`user` says, for a message, what takes the vector."""
    if isinstance(value, Vector) and not (needs_energy and value.t is None):
        return value
    kind = "a three-vector" if isinstance(value, Vector) else "a plain value"
    found = f"'{name}' is {kind}" if (name := name_of(node)) else f"it meets {kind}"
    raise (NoEnergyError if isinstance(value, Vector) else NoVectorError)(
        f"{user} needs a {'four-' if needs_energy else ''}vector, but {found}. Name a stored "
        "vector, or build one, as in 'PxPyPzE(px, py, pz, E)'."
    )


def as_list(value: Value, node: Node, function: str) -> Lists:
    if (lists := as_lists(value)) is None:
        raise KindError(
            f"'{function}' works on the list in each row, but '{name_of(node) or 'its argument'}' "
            "holds no lists. Nothing is computed across rows."
        )
    return lists


def unary(operator: str, node: Node, value: Value) -> Value:
    if isinstance(value, Vector) and operator == "-":
        return value.scaled(-1)
    return operators.unary(operator, as_flat(value, node))


def binary(operator: str, nodes: Sequence[Node], *values: Value) -> Value:
    left, right = (
        value if isinstance(value, Vector) else as_flat(value, node)
        for value, node in zip(values, nodes, strict=True)
    )
    match left, operator, right:
        case Flat(), _, Flat():
            return operators.binary(operator, left, right)
        case Vector(), "+" | "-", Vector():
            return left + (right if operator == "+" else right.scaled(-1))
        case (Vector() as vector, "*", Flat() as factor) | (
            Flat() as factor,
            "*",
            Vector() as vector,
        ):
            return vector.scaled(floats(factor))
        case Vector(), "/", Flat():
            return left.scaled(1 / floats(right))
        case Vector(), "+" | "-", Flat():
            as_vector(right, nodes[1], f"'{operator}' after a vector")
        case Flat(), "+" | "-", Vector():
            as_vector(left, nodes[0], f"'{operator}' before a vector")
    raise KindError(
        f"'{operator}' does not apply to vectors here. They can be added, subtracted and scaled; "
        "for a product write 'a.Dot(b)'."
    )


def compare(operator: str, nodes: Sequence[Node], *values: Value) -> Flat:
    left, right = (
        as_flat(value, node, allow_text=True) for value, node in zip(values, nodes, strict=True)
    )
    if is_text(left) != is_text(right):
        text, number = nodes if is_text(left) else nodes[::-1]
        if isinstance(text, Literal):
            raise ExpressionError(
                f"'{name_of(number) or 'one side'}' is a number, but is compared with "
                f'the text "{text.value}". Remove the quotes.'
            )
        raise TextAsNumberError(name_of(text) or None)
    if is_text(left) and operator not in ("==", "!="):
        name = max(map(name_of, nodes))
        raise ExpressionError(f"'{name}' is text, which only '==' and '!=' can compare.")
    return operators.binary(operator, left, right)
