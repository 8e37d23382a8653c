"""Reading an RNTuple."""

from collections.abc import Generator
from typing import Any

from qfactor_cli.expressions.arrays import Column
from qfactor_cli.io.access import Access
from qfactor_cli.io.readers.from_awkward import column_of, leaves_of
from qfactor_cli.io.root.file import RootSource, check_checksum
from qfactor_cli.io.source import Leaf, by_name


class RNTupleSource(RootSource):
    """One RNTuple."""

    format = "rntuple"

    def __init__(self, access: Access, name: str, ntuple: Any) -> None:
        super().__init__(access)
        self.tree = name
        _check_page_lists(ntuple)
        self.rows = int(ntuple.num_entries)
        self.leaves = by_name(leaf for field in ntuple.fields for leaf in _leaves(field))

    def read_from(
        self, directory: Any, leaves: list[Leaf], threads: int
    ) -> Generator[dict[str, Column], None, None]:
        keys = {leaf.key for leaf in leaves}
        ntuple = directory[self.tree]
        fields = [field for field in ntuple.fields if field.name in keys]
        directory.file.source.checksummed = {
            (page.locator.offset, page.locator.offset + page.locator.num_bytes)
            for columns in ntuple.page_link_list
            for column in columns
            for page in column.pages
            if page.has_checksum
        }
        for cluster in ntuple.cluster_summaries:
            start = cluster.num_first_entry
            span = {"entry_start": start, "entry_stop": start + cluster.num_entries}
            arrays = {field.name: field.array(**span) for field in fields}
            yield {leaf.name: column_of(arrays[leaf.key], leaf.path) for leaf in leaves}


def _check_page_lists(ntuple: Any) -> None:
    """uproot checks the header and the footer, but not the lists that locate the pages."""
    for group in ntuple.footer.cluster_group_records:
        link = group.page_list_link
        check_checksum(ntuple.read_locator(link.locator, link.env_uncomp_size)[0].raw_data)


def _leaves(field: Any) -> list[Leaf]:
    try:
        form, _ = field.to_akform()
        return list(leaves_of(form.content(field.name), Leaf(field.name, field.name)))
    except Exception:
        # One field of a class that uproot cannot read must not hide the others.
        return [Leaf(field.name, field.name, problem="uproot does not support its C++ type")]
