"""The `farm` key."""

from qfactor_cli.config.values import Section


class Farm(Section):
    """Scheduler resources and pass-through directives."""
