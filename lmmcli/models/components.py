"""Single variances and covariances of a model, found by the words that the table `variance` has for them."""

from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from lmmcli.arrays import Array
from lmmcli.engine import Model
from lmmcli.errors import SpecError, listing
from lmmcli.models.parameters import in_user_terms, labels

_INTERCEPT = "(Intercept)"


class Component(NamedTuple):
    """Entry (first, second) of an effect's G for the user's columns, or else the parameter of R at `first`."""

    function: str  # var or cov
    group: str
    stratum: str | None
    terms: tuple[str, ...]
    effect: int | None
    first: int
    second: int

    def __str__(self) -> str:
        return f"{self.function}({', '.join([self.group, *self.words])})"

    @property
    def words(self) -> tuple[str, ...]:
        return (*self.terms, self.stratum) if self.stratum else self.terms

    @property
    def key(self) -> tuple[object, ...]:
        """What it keeps in another model."""
        return self.function, self.group, self.stratum, self.terms

    def at(self, model: Model, theta: Array, weight_unit: float) -> tuple[Array, Array]:
        """Return its value, and its gradient in the (..., parameters) theta."""
        if self.effect is None:
            values, jacobian = in_user_terms(model, theta, weight_unit, correlations="nowhere")
            return values[..., self.first], jacobian[..., self.first, :]
        basis, part = model.effects[self.effect].basis, model.G_parts[self.effect]
        G = part.whole
        weights = basis[self.first, G.rows] * basis[self.second, G.columns]  # the user's G is basis G basis'
        gradient = np.zeros(theta.shape)
        gradient[..., part.where] = G.jacobian(theta[..., part.where]) @ weights
        return G.values(theta[..., part.where]) @ weights, gradient


def components(model: Model) -> Iterator[Component]:
    for position, effect in enumerate(model.effects):
        for i, name in enumerate(effect.names):
            yield Component("var", effect.group, effect.stratum, (name,), position, i, i)
        if not effect.structure.diagonal:
            for (i, one), (j, other) in combinations(enumerate(effect.names), 2):
                yield Component("cov", effect.group, effect.stratum, (one, other), position, i, j)
    for i, label in enumerate(labels(model, correlations="nowhere")):
        if not model.space.in_G[i] and label.kind in ("variance", "covariance"):
            function = "var" if label.kind == "variance" else "cov"
            terms = tuple(filter(None, [label.term, label.term2]))
            yield Component(function, label.group, label.stratum, terms, None, i, i)


def find_component(known: list[Component], function: str, group: str, words: list[str]) -> Component:
    """`words` are its terms and its stratum, as far as they are needed to single it out. No term is the intercept."""
    written = f"{function}({', '.join([group, *words])})"
    of_group = [one for one in known if one.function == function and _parts(one.group) == _parts(group)]
    found = [one for one in of_group if _matches(one, words)]
    if len(found) > 1:
        found = [one for one in found if len(one.words) == len(words) or _matches(one, [*words, _INTERCEPT])] or found
    if len(found) > 1:
        raise SpecError(f"{written} may be any of {listing(found)}. Write one of those.")
    if not found:
        raise SpecError(f"The model has no {written}. It has {listing(of_group or known)}.")
    return found[0]


def _parts(group: str) -> set[str]:
    return set(_plain(group).split(":"))


def _plain(text: str) -> str:
    return "".join(text.split()).casefold()


def _matches(component: Component, words: list[str]) -> bool:
    return any(all(map(_stands_for, words, names)) for names in permutations(component.words, len(words)))


def _stands_for(word: str, name: str) -> bool:
    """`1` also stands for the intercept, and `B` for `Drug[B]`."""
    if name == _INTERCEPT and _plain(word) in ("1", "intercept"):
        return True
    return _plain(word) == _plain(name) or (":" not in name and _plain(name).endswith(f"[{_plain(word)}]"))
