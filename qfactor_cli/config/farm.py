"""The `farm` key."""

import math
import re
from typing import Annotated

from pydantic import AfterValidator, Field, field_validator

from qfactor_cli.config.values import Integer, OneOrMore, Section, Text, brief

_MEGABYTES = {"M": 1, "G": 1 << 10, "T": 1 << 20}
_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_AMOUNT = r"([0-9]{1,9}(?:\.[0-9]+)?) ?"
_SPAN = _AMOUNT + "(s|min|m|h|d)"

# What qfactor must set itself for the jobs to run in order and to be found again.
_RESERVED_SLURM = (
    "array chdir clusters cpus-per-task dependency error job-name kill-on-invalid-dep nodes ntasks "
    "open-mode output parsable quiet test-only wait wrap"
)
_RESERVED_HTCONDOR = (
    "arguments batch_name error executable initialdir log output queue request_cpus "
    "should_transfer_files transfer_executable transfer_output_files transfer_output_remaps "
    "when_to_transfer_output"
)


def megabytes(size: str) -> int:
    """Convert a size such as `500M` or `4G` to megabytes."""
    match = re.fullmatch(_AMOUNT + "([MGT])(?:I?B)?", size.strip().upper())
    if not match or not float(match[1]):
        raise ValueError(f"needs a size with its unit, such as 500M or 4G, not {brief(size)}")
    return math.ceil(float(match[1]) * _MEGABYTES[match[2]])


def seconds(duration: str) -> int:
    """Convert a time such as `2h` to seconds. `90` and `1:30` are ambiguous, and are refused."""
    total = 0.0
    if re.fullmatch(f"(?:{_SPAN} ?){{1,4}}", duration.strip()):
        total = sum(float(amount) * _SECONDS[unit] for amount, unit in re.findall(_SPAN, duration))
    elif match := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,5}):([0-5]\d):([0-5]\d)", duration.strip()):
        units = (86400, 3600, 60, 1)
        total = sum(int(n) * unit for n, unit in zip(match.groups("0"), units, strict=True))
    if not total:
        raise ValueError(f"needs a time such as 30m, 2h, 1d or 01:30:00, not {brief(duration)}")
    return math.ceil(total)


def _check_size(text: str) -> str:
    megabytes(text)
    return text


def _check_duration(text: str) -> str:
    seconds(text)
    return text


def _check_one_line(text: str) -> str:
    if not text.strip().isprintable() or text.strip().endswith("\\"):
        raise ValueError(f"must be one line that does not end in a backslash, not {brief(text)}")
    return text.strip()


Size = Annotated[Text, AfterValidator(_check_size)]
Duration = Annotated[Text, AfterValidator(_check_duration)]
Directives = dict[str, Annotated[Text, AfterValidator(_check_one_line)]]


class Step(Section):
    """The resources of the job that prepares the events, or of the job that merges the chunks."""

    memory: Size | None = None
    """The default is `farm.memory`."""
    time: Duration | None = None
    """The default is `farm.time`."""
    cpus: Annotated[Integer, Field(ge=1, le=4096)] = 1
    """The number of cores for this job."""


class Slurm(Section):
    """The settings for `submit --to slurm`."""

    directives: Directives = Field(default_factory=dict)
    """Long options of `sbatch` for every job, as in `{partition: short, requeue: true}`."""
    array_size: Annotated[Integer, Field(ge=1)] = 1000
    """The most chunks in one job array. It must not exceed the cluster's `MaxArraySize`."""

    @field_validator("directives")
    @classmethod
    def _check_directive_names(cls, directives: dict[str, str]) -> dict[str, str]:
        for name in directives:
            if not re.fullmatch("[a-z][a-z0-9-]+", name):
                raise ValueError(f"{brief(name)} must be a long option without --, as in partition")
            # sbatch accepts any unambiguous beginning of an option.
            if taken := [option for option in _RESERVED_SLURM.split() if option.startswith(name)]:
                raise ValueError(f"qfactor needs control of --{taken[0]}. Remove {name}")
        return directives


class HTCondor(Section):
    """The settings for `submit --to htcondor`."""

    transfer: bool = False
    """Set this if the nodes lack a shared file system. Chunk jobs are then sent the prepared
    events, and preparing and merging run on the submit host."""
    retries: Annotated[Integer, Field(ge=0, le=100)] = 2
    """How often a failed job is tried again."""
    max_idle: Duration = "7d"
    """A job that no node takes for this long counts as failed."""
    directives: Directives = Field(default_factory=dict)
    """Submit commands for every job on a node, as in `{request_disk: 2G, +Project: '"omega"'}`."""

    @field_validator("directives")
    @classmethod
    def _check_directive_names(cls, directives: dict[str, str]) -> dict[str, str]:
        for name in directives:
            if not re.fullmatch(r"\+?[A-Za-z_][A-Za-z0-9_.]*", name):
                raise ValueError(f"{brief(name)} must be a submit command, as in request_disk")
            if name.lower() in _RESERVED_HTCONDOR.split():
                raise ValueError(f"qfactor needs control of {name}. Remove it")
        return directives


class Farm(Section):
    """The settings of jobs on Slurm or HTCondor. None of them changes the result."""

    memory: Size | None = None
    """The memory of each job, as in `500M` or `4G`. By default it is estimated from the sample."""
    time: Duration | None = None
    """The time limit of each job, as in `30m`, `2h` or `01:30:00`. By default the site sets it."""
    max_running: Annotated[Integer, Field(ge=1, le=100_000)] = 100
    """The number of chunk jobs that may run at once."""
    prepare: Step = Step()
    """The resources of the job that prepares the events."""
    merge: Step = Step()
    """The resources of the job that writes the output."""
    setup: OneOrMore[Text] = Field(default_factory=list)
    """Bash lines that each job runs first, such as `module load python`."""
    command: OneOrMore[Text] = Field(default_factory=list)
    """The words that start qfactor on a node, as in `[apptainer, exec, /sw/q.sif, qfactor]`.
    By default a job runs the qfactor that `setup` or a container provides, or else your own."""
    slurm: Slurm = Slurm()
    """The settings for `submit --to slurm`."""
    htcondor: HTCondor = HTCondor()
    """The settings for `submit --to htcondor`."""

    def resources(self, step: str) -> Step:
        """Return the resources of `prepare`, `chunk` or `merge`, with the defaults filled in."""
        given = {"prepare": self.prepare, "merge": self.merge}.get(step, Step())
        memory = given.memory or self.memory
        return Step(memory=memory, time=given.time or self.time, cpus=given.cpus)
