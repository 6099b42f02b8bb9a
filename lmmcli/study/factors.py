"""The levels of factors, as the spec and the file declare them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from msgspec import structs

from lmmcli.dataset.options import FactorOptions
from lmmcli.dataset.table import Dataset
from lmmcli.errors import Notice, suggestion


def declared_factors(
    data: Dataset, given: Mapping[str, FactorOptions], categories: Mapping[str, Sequence[str]], used: Iterable[str]
) -> dict[str, FactorOptions]:
    """The spec's `factors`, and those `used` columns that the file stores as categories, with their order."""

    def header_name(name: str) -> str:
        return data.names[data.position(name)]

    factors = {header_name(name): options for name, options in given.items()}
    for name in map(header_name, used):
        options = factors.get(name, FactorOptions())
        if name in categories and not options.levels:
            recoded = [options.recode.get(level, level) for level in categories[name]]
            levels = dict.fromkeys(level for level in recoded if level)
            factors[name] = structs.replace(options, levels=tuple(levels))
    return factors


def unmatched_recodes(data: Dataset, factors: Mapping[str, FactorOptions]) -> Iterator[Notice]:
    for name, options in factors.items():
        if not options.recode:
            continue
        present = np.unique(data.texts(name)).tolist()
        for level in options.recode:
            if level not in present:
                cure = suggestion(level, filter(None, present), "levels")
                yield Notice("unknown_level", f"`recode` names '{level}', which no row of '{name}' has. {cure}")
