"""YAML text to plain data, without the ways in which YAML silently changes what was typed."""

import codecs
import re
from typing import Any, ClassVar

import yaml

from qfactor_cli.errors import InputError

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_DEPTH = 30

# YAML 1.1 reads `no` as false, `010` as 8, `1:30` as 90 and `1e-3` as text. These rules do not.
_PLAIN_VALUES = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[0-9]+[eE][-+]?[0-9]+)",
    "merge": r"<<",
}
_BLANKS = re.compile(r"[\t ]+")
_WINDOWS_PATH = re.compile(r'"([A-Za-z]:|\.\.?)\\(?!\\)')
_BACKSLASH = "in double quotes, a backslash changes the next letter. Use single quotes, or /"
_UNDECODED = "\ufffd"
# The UTF-32 marks begin like those of UTF-16, so they come first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _RefusedError(yaml.MarkedYAMLError):
    """A refusal of valid YAML. Its problem already says what to do."""

    def __init__(self, problem: str, mark: Any) -> None:
        super().__init__(problem=problem, problem_mark=mark)


class _Decimal(float):
    """A number that remembers its spelling, since `2018.10` may turn out to name a tree or file."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


class _Loader(yaml.SafeLoader):
    """A YAML loader that reads plain values by `_PLAIN_VALUES`, and allows tabs between tokens."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [
            (f"tag:yaml.org,2002:{kind}", re.compile(f"(?:{pattern})$"))
            for kind, pattern in _PLAIN_VALUES.items()
        ]
    }

    def scan_to_next_token(self) -> None:
        """Skip tabs too, where they are no indent. YAML allows them there, but PyYAML does not."""
        super().scan_to_next_token()
        while blanks := _BLANKS.match(self.buffer, self.pointer):
            is_trailing = self.buffer[blanks.end()] in "#\r\n\0"
            line = slice(self.pointer - self.column, self.pointer)
            if not (self.flow_level or is_trailing or self.buffer[line].strip()):
                return
            self.forward(len(blanks[0]))
            super().scan_to_next_token()


_Loader.add_constructor("tag:yaml.org,2002:float", lambda _, node: _Decimal(node.value))


def decode(data: bytes, origin: str) -> str:
    """Return the text of a config file, in whichever Unicode encoding it was saved."""
    if len(data) > MAX_BYTES:
        raise InputError(f"{origin} is over {MAX_BYTES:,} bytes, too large for a config.")
    encoding = next((e for mark, e in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:4].count(0) == 2:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    # Another code page does no harm in a comment. Anywhere else, `parse` refuses it.
    return data.decode(encoding or "utf-8-sig", errors="replace")


def _check_events(text: str) -> None:
    """Refuse YAML that is too large, or whose tags, anchors or encoding would change a text."""
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=_Loader)):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH or count > MAX_VALUES:
            problem = f"a config may nest {MAX_DEPTH} deep and hold {MAX_VALUES:,} values"
            raise _RefusedError(problem, event.start_mark)
        # `select: ! (a > 1)` would otherwise lose its `!` without a word.
        if getattr(event, "tag", None) is not None:
            problem = "YAML takes a leading ! as a tag. Put the expression in quotes"
            raise _RefusedError(problem, event.start_mark)
        if not isinstance(event, yaml.ScalarEvent):
            continue
        start, end = (getattr(mark, "index", 0) for mark in (event.start_mark, event.end_mark))
        if _UNDECODED in text[start:end]:
            problem = "this is not UTF-8 text. Save the config as UTF-8"
            raise _RefusedError(problem, event.start_mark)
        if _WINDOWS_PATH.match(text, start):
            raise _RefusedError(_BACKSLASH, event.start_mark)
        if not event.style and "\xa0" in event.value:
            problem = "this holds a no-break space. Type a plain one, or put the text in quotes"
            raise _RefusedError(problem, event.start_mark)
        if event.anchor and not event.value:
            problem = "YAML takes a leading & as an anchor. Put the text in quotes"
            raise _RefusedError(problem, event.start_mark)


def _check_nodes(root: yaml.Node) -> None:
    """Refuse repeated keys and aliases that expand too far, and make every key a text."""
    pending = [(root, 0)]
    count = characters = 0
    while pending:
        node, depth = pending.pop()
        characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            seen = set()
            for key, value in node.value:
                if not isinstance(key, yaml.ScalarNode):
                    problem = "a key must be a name. Put text that starts with { or [ in quotes"
                    raise _RefusedError(problem, key.start_mark)
                if key.value in seen:
                    problem = f"the key '{key.value}' is repeated. Keep one of them"
                    raise _RefusedError(problem, key.start_mark)
                seen.add(key.value)
                characters += len(key.value)
                children.append(value)
                if key.value != "<<":
                    key.tag = "tag:yaml.org,2002:str"
        count += len(children)
        if count > MAX_VALUES or depth > MAX_DEPTH or characters > MAX_BYTES:
            problem = (
                f"aliases may expand to {MAX_VALUES:,} values and {MAX_BYTES:,} characters, "
                f"{MAX_DEPTH} deep, and no more"
            )
            raise _RefusedError(problem, node.start_mark)
        pending += [(child, depth + 1) for child in children]


def parse(text: str, origin: str) -> Any:
    """Parse YAML into dictionaries and lists. Errors name the `origin` and the line."""
    try:
        _check_events(text)
        loader = _Loader(text)
        if (root := loader.get_single_node()) is None:
            return None
        _check_nodes(root)
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        where = f"{origin}, line {error.problem_mark.line + 1}" if error.problem_mark else origin
        if isinstance(error, _RefusedError):
            raise InputError(f"{where}: {error.problem}.") from None
        if "escape" in (error.problem or ""):
            raise InputError(f"{where}: not valid YAML: {_BACKSLASH}.") from None
        cause = ", ".join(filter(None, [error.context, error.problem]))
        raise InputError(
            f"{where}: not valid YAML ({cause}). Indent with spaces, and put text that holds "
            "any of { } [ ] , : * & ! ` in quotes."
        ) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"{origin}, line {line}: the character U+{error.character:04X} is not text. "
            "A config is a plain text file in YAML; `qfactor init FILE` writes one for a data file."
        ) from None
    except (ValueError, OverflowError):
        raise InputError(
            f"{origin}: a backslash in double quotes names no character. Use single quotes."
        ) from None


def quote(text: str) -> str:
    """Write a text as one line of YAML that reads back unchanged, also inside [ ] and { }."""
    is_plain = re.fullmatch(r"(\.*/)*[A-Za-z_][A-Za-z0-9_./-]*", text)
    # Other programs read these words as booleans even where we do not.
    if is_plain and text.lower() not in ("null", "true", "false", "yes", "no", "on", "off"):
        return text
    quoted = yaml.safe_dump(text, default_style='"', allow_unicode=True, width=2**30)
    return quoted.rstrip("\n").replace(_UNDECODED, r"\uFFFD")
