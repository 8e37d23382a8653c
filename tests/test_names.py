"""One name has one meaning in the source."""

import ast
from collections import Counter

from qfactor_cli.version import source_files


def test_no_two_classes_share_a_name():
    counts = Counter(
        node.name
        for text in source_files().values()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.ClassDef)
    )
    assert counts["Model"] == 1
    assert [name for name, count in counts.items() if count > 1] == []
