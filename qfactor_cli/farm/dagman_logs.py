"""Why the nodes of a DAG ended. Once DAGMan has left the queue, only its logs can say."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qfactor_cli.farm.plan import LOGS

DAG, NODE_STATUS, EVENTS = "qfactor.dag", "nodes.status", f"{LOGS}/events.log"
# Values of NodeStatus: done, error and futile.
_NODE_ENDED = ("5", "6", "7")
_SUBMITTED, _EXECUTING, _ABORTED, _HELD, _RELEASED = "000", "001", "009", "012", "013"
_STAMP = r"(?:\d\d/\d\d/\d\d \d\d:\d\d:\d\d(?:\.\d+)?)"


class Ending(NamedTuple):
    """Why a job ended, and whether it ever started, according to the logs."""

    cause: str = ""
    started: bool = False


def node_endings(folder: Path) -> dict[str, Ending]:
    """Return how each node ended, for the nodes that DAGMan is finished with."""
    jobs = _last_attempts(folder / EVENTS)
    refusals = _refusals(folder)
    endings = {}
    for node in _read_or_empty(folder / NODE_STATUS).split("\n]"):
        fields = dict(re.findall(r'^\s*(\w+) = "?(.*?)"?;', node, re.MULTILINE))
        if fields.get("NodeStatus") in _NODE_ENDED:
            name, details = fields["Node"], fields.get("StatusDetails", "")
            job = jobs.get(name, Ending())
            refusal = refusals.get(name) if "submit" in details.lower() else None
            endings[name] = job._replace(cause=refusal or job.cause or details)
    return endings


def unfinished_endings(folder: Path, nodes: list[str]) -> dict[str, Ending]:
    """Return why these nodes ended, supposing that the DAG stopped before it finished them."""
    jobs = _last_attempts(folder / EVENTS)
    cause = _last_attempts(folder / f"{DAG}.dagman.log").get("", Ending()).cause
    cause = f"DAGMan {cause}" if cause else _fatal_error(folder)
    return {node: jobs.get(node, Ending())._replace(cause=cause) for node in nodes}


def _read_or_empty(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""


def _events(path: Path) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the code, the job number and the lines after the first of each event in a job log."""
    for event in _read_or_empty(path).split("\n...\n"):
        if match := re.match(r"(\d{3}) \((\d+)\.", event):
            yield match[1], match[2], [line.strip() for line in event.splitlines()[1:]] or [""]


def _last_attempts(path: Path) -> dict[str, Ending]:
    """Return how each node's last job ended. A job that is no node goes by the empty name."""
    nodes: dict[str, str] = {}
    endings: dict[str, Ending] = {}
    for code, job, lines in _events(path):
        if code == _SUBMITTED:
            named = (line.removeprefix("DAG Node: ") for line in lines if "DAG Node: " in line)
            nodes[job] = next(named, "")
            endings[nodes[job]] = Ending()
        if (node := nodes.get(job)) is None:
            continue
        cause, started = endings[node]
        if code == _HELD:
            cause = f"was held: {lines[0].rstrip('.')}"
            cause += ". Raise farm.memory" if "memory" in cause.lower() else ""
        elif code == _ABORTED and not cause:
            cause = f"was removed: {lines[0].rstrip('.')}"
            if "PeriodicRemove" in cause and "SYSTEM" not in cause.upper():
                cause = "was removed by farm.htcondor.max_idle, or by a periodic_remove directive"
        elif code == _RELEASED:
            cause = ""
        endings[node] = Ending(cause, started or code == _EXECUTING)
    return endings


def _messages(folder: Path) -> list[str]:
    """Return the messages in DAGMan's log, each on one line."""
    text = _read_or_empty(folder / f"{DAG}.dagman.out")
    parts = re.split(rf"^\s*{_STAMP} ", text, flags=re.MULTILINE)
    return [" ".join(part.split()) for part in parts]


def _refusals(folder: Path) -> dict[str, str]:
    """Return why HTCondor last refused each node's submit file."""
    refusals = {}
    node = ""
    errors: list[str] = []
    for message in _messages(folder):
        if match := re.match(r"Submitting (?:HTCondor )?Node (\S+) job", message):
            node = match[1]
            errors = []
        elif match := re.match(r"(?:From submit: )?(?:submit error|ERROR)\W*(.+)", message):
            errors.append(re.sub(r"^Submit:-?\d+:", "", match[1]))
        elif message.startswith("Job submit failed after") and errors:
            refusals[node] = (
                f"was refused: {'; '.join(dict.fromkeys(errors))}. Check farm.htcondor.directives; "
                "text after a name with + needs double quotes of its own"
            )
    return refusals


def _fatal_error(folder: Path) -> str:
    """Return the reason why DAGMan aborted, or an empty text if its logs give none."""
    warning, messages = "", _messages(folder)
    for message in messages:
        if message.startswith("Warning"):
            warning = message
        elif message.startswith("ERROR: Warning is fatal"):
            return f"DAGMan aborted: {warning}"
    errors = [m for m in messages if re.match("ERROR(?!: the following)", m)]
    errors = errors or _read_or_empty(folder / f"{DAG}.lib.err").strip().splitlines()
    return f"DAGMan aborted: {errors[-1]}" if errors else ""
