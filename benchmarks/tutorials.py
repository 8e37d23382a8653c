"""Follow a tutorial as its reader would. The tests and `make figures` both do so.

The language of each fenced block says what to do with it:

    yaml, python   Save it under the name in its first line, which is a comment.
    diff           Make this change to the config that was saved last.
    sh             Run it.
    text           It quotes the output of the last commands, with … for what is left out.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
NUMBER = r"(\d+(?:,\d{3})*(?:\.\d+)?)"


def page(name: str) -> str:
    return (DOCS / f"tutorial-{name}.md").read_text(encoding="utf-8")


def follow(name: str, folder: Path) -> list[tuple[str, str]]:
    """Returns each quotation, with the output that it should be part of."""
    quotations, output, config = [], "", None
    for language, block in re.findall(
        r"^```(\w*)\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE
    ):
        match language:
            case "yaml" | "python":
                path = folder / re.match(r"# (\S+)\n", block)[1]
                path.write_text(block, encoding="utf-8")
                config = path if language == "yaml" else config
            case "diff":
                _change(config, block)
            case "sh":
                output = _run(block, folder)
            case "text":
                quotations.append((block, output))
            case _:
                raise ValueError(f"A tutorial cannot hold a block of {language!r}.")
    return quotations


def is_quoted(quotation: str, output: str) -> bool:
    """The words must be the same. A number may be off by 1 in its last digit or by 0.1%, because
    fits end at slightly different points on different CPUs."""
    pieces = re.split(NUMBER, " ".join(quotation.split()))
    words = (".*?".join(map(re.escape, re.split(" ?… ?", piece))) for piece in pieces[::2])
    return any(
        all(map(_is_close, pieces[1::2], found.groups()))
        for found in re.finditer(NUMBER.join(words), " ".join(output.split()))
    )


def _is_close(quoted: str, found: str) -> bool:
    first, second = (float(number.replace(",", "")) for number in (quoted, found))
    last_digit = 10.0 ** -len(quoted.partition(".")[2])
    return abs(first - second) <= max(1.001 * last_digit, 0.001 * first)


def _change(config: Path, diff: str) -> None:
    lines = diff.splitlines(keepends=True)
    old, new = ("".join(line[1:] for line in lines if line[0] != other) for other in "+-")
    text = config.read_text(encoding="utf-8")
    if text.count(old) != 1:
        raise ValueError(f"{config.name} does not hold these lines exactly once:\n{old}")
    config.write_text(text.replace(old, new), encoding="utf-8")


def _run(commands: str, folder: Path) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-o", "pipefail", "-c", commands],
        cwd=folder,
        env=os.environ | {"PATH": path, "MPLBACKEND": "agg"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"These commands failed:\n{commands}\n{done.stdout}")
    return done.stdout
