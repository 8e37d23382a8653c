"""Copy mode: deciding before the fits how each input column will be stored, then streaming them."""

from collections.abc import Collection, Sequence

from qfactor_cli.io.source import Source
from qfactor_cli.output.copying.base import Copy, alike

__all__ = ["Copy", "plan_copy"]


def plan_copy(
    sources: Sequence[Source],
    format: str,
    *,
    taken: Collection[str],
    drop: Collection[str],
) -> Copy:
    """Refuse what cannot be copied, and warn of what changes its form. `taken` are our names."""
    if format == "root":
        from qfactor_cli.output.copying.to_root import RootCopy

        return RootCopy(alike(sources, format, drop), taken=taken, drop=drop)
    from qfactor_cli.output.copying.to_arrow import ArrowCopy

    return ArrowCopy(alike(sources, format, drop), format, drop=drop)
