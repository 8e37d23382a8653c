"""`output.select`: which candidates a copy keeps, judged by their results."""

from collections.abc import Iterable, Mapping

import numpy as np

from qfactor_cli.errors import InputError
from qfactor_cli.expressions import contains
from qfactor_cli.expressions.arrays import Array
from qfactor_cli.io.dataset import Dataset

_KEY = "output.select"


class Selection:
    """A cut on the input's columns and on qfactor's, whose stored `names` it may use."""

    def __init__(self, text: str, names: Mapping[str, str], dataset: Dataset) -> None:
        self._text, self._dataset = text, dataset
        inputs = dataset.columns()
        spellings = {name: name for name in names if name not in inputs}
        spellings |= {stored: name for name, stored in names.items()}
        self._used = {w: name for w, name in spellings.items() if contains(text, w, dataset.define)}
        dataset.check({_KEY: text}, beside=self._used)

    def passes(self, batches: Iterable[Mapping[str, Array]]) -> Array:
        """Tell for each candidate whether it passes, given all the results by their usual names."""
        beside = {written: np.empty(self._dataset.rows) for written in self._used}
        start = 0
        for results in batches if beside else ():
            stop = start + len(results["entry"])
            for written, name in self._used.items():
                beside[written][start:stop] = results[name]
            start = stop
        values = self._dataset.read(numbers={_KEY: self._text}, beside=beside)[_KEY]
        if not (passes := ~np.isnan(values) & (values != 0)).any():
            raise InputError(f"{_KEY}: no row passes {self._text}. Loosen it, and run again.")
        return np.asarray(passes)
