"""Tables whose codes have labels, as in Stata, SPSS, SAS and netCDF."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import pandas as pd

from seqzoo.data.symbols import sort_symbols
from seqzoo.io.readers.binary import FrameTable
from seqzoo.io.readers.ids import is_id_name
from seqzoo.io.readers.numbers import is_number
from seqzoo.io.readers.source import Source
from seqzoo.io.readers.table import Dialect, read_missing


class LabelledTable(FrameTable):
    """A column gives its labels as states, categories or ids, and its codes as numbers or times.

    It counts as text only if every value has a label, so that an age with a label for "90 or
    more" is still a number.
    """

    def __init__(
        self,
        source: Source,
        dialect: Dialect,
        frame: pd.DataFrame,
        value_labels: Mapping[Hashable, Mapping[Any, str]],
    ) -> None:
        self.codes = frame.reset_index(drop=True)
        self.labelled: dict[int, pd.Categorical] = {}
        shown = self.codes.copy(deep=False)
        for j, (name, column) in enumerate(self.codes.items()):
            labels = value_labels.get(name, {})
            has_label = column.dropna().isin(list(labels)) if labels else None
            if has_label is not None and has_label.any():
                self.labelled[j] = _apply_labels(column, labels)
                if has_label.all():
                    shown[name] = self.labelled[j]
        super().__init__(source, dialect, shown, named=True, typed=True)

    def load(self, numeric: Collection[Hashable], labels: Collection[Hashable]) -> pd.DataFrame:
        frame = super().load(numeric, labels)
        for j, labelled in self.labelled.items():
            name = self.columns[j]
            if name in labels:
                frame[name] = labelled
            elif name in numeric or not is_id_name(name):
                frame[name] = self.codes.iloc[:, j]
        return frame

    def read(
        self, *, labels: Sequence[Hashable] = (), missing: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Take a code in ``missing`` to stand for its label too."""
        frame = super().read(labels=labels, missing=missing, **options)
        if isinstance(missing, Mapping):
            by_column = {self.find_one("missing", name): codes for name, codes in missing.items()}
        else:
            by_column = dict.fromkeys(labels, missing)
        for j, labelled in self.labelled.items():
            name = self.columns[j]
            codes = read_missing(by_column.get(name))
            if name in labels and codes:
                numbers = [float(str(code).replace(",", ".")) for code in codes if is_number(code)]
                gaps = labelled[self.codes.iloc[:, j].isin([*codes, *numbers]).to_numpy()]
                frame[name] = frame[name].mask(frame[name].isin(gaps))
        return frame


def _apply_labels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Categorical:
    """Give categories in the order of their codes. Two codes never become one category."""
    codes = sort_symbols(column.dropna().unique().tolist())
    written = [str(code).removesuffix(".0") for code in codes]
    names = [
        labels.get(code, "").strip() or text for code, text in zip(codes, written, strict=True)
    ]
    uses = Counter(names)
    distinct = [
        name if uses[name] == 1 else f"{name} ({text})"
        for name, text in zip(names, written, strict=True)
    ]
    return pd.Categorical.from_codes(pd.Index(codes).get_indexer(column), distinct)
