"""The levels of factors, as the spec declares them."""

from collections.abc import Iterator, Mapping

import numpy as np

from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import Notice, suggestion


def unmatched_recodes(data: Dataset, factors: Mapping[str, FactorOptions]) -> Iterator[Notice]:
    for name, options in factors.items():
        if not options.recode:
            continue
        present = np.unique(data.texts(name)).tolist()
        for level in options.recode:
            if level not in present:
                cure = suggestion(level, filter(None, present), "levels")
                yield Notice("unknown_level", f"`recode` names '{level}', which no row of '{name}' has. {cure}")
