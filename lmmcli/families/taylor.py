"""Row-wise values that carry their derivatives, so that a family states its log density once.

Each row has the linear predictor eta, and may have *side* predictors, such as that of the dispersion. Laplace's
approximation needs three derivatives in eta, and for each side a the derivatives in a of the first two:

    in_eta       = (f, df/deta, d2f/deta2, d3f/deta3)
    in_side[a]   = (df/da, d2f/da deta, d3f/da deta2)

`order` is the highest derivative that is kept. A tuple that ends early stands for zeros.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import islice, zip_longest
from typing import Any

import numpy as np

from lmmcli.arrays import Array

Derivatives = tuple[Any, ...]  # arrays or plain numbers
Operand = Any  # a Taylor, or a constant


class Taylor:
    __slots__ = ("in_eta", "in_side", "order")
    __array_ufunc__ = None  # so that an array on the left leaves the arithmetic to this class

    def __init__(self, in_eta: Derivatives, in_side: Mapping[str, Derivatives], order: int) -> None:
        self.in_eta = in_eta
        self.in_side = in_side
        self.order = order

    @staticmethod
    def constant(value: Any) -> "Taylor":
        return Taylor((value,), {}, 0)

    @staticmethod
    def of_eta(value: Array, order: int) -> "Taylor":
        return Taylor((value, 1.0) if order else (value,), {}, order)

    @staticmethod
    def of_side(name: str, value: Array) -> "Taylor":
        return Taylor((value,), {name: (1.0,)}, 1)

    @property
    def value(self) -> Any:
        return self.in_eta[0]

    def derivative(self, times: int, side: str | None = None) -> Any:
        """Return the derivative of this order in eta, and once more in the side if one is named."""
        derivatives = self.in_eta if side is None else self.in_side.get(side, ())
        return derivatives[times] if times < len(derivatives) else 0.0

    def __add__(self, other: Operand) -> "Taylor":
        if not isinstance(other, Taylor):
            return Taylor((self.value + other, *self.in_eta[1:]), self.in_side, self.order)
        names = {**self.in_side, **other.in_side}
        in_side = {name: _sum(self.in_side.get(name, ()), other.in_side.get(name, ())) for name in names}
        return Taylor(_sum(self.in_eta, other.in_eta), in_side, max(self.order, other.order))

    def __mul__(self, other: Operand) -> "Taylor":
        if not isinstance(other, Taylor):
            in_side = {name: tuple(_times(one, other) for one in own) for name, own in self.in_side.items()}
            return Taylor(tuple(_times(one, other) for one in self.in_eta), in_side, self.order)
        order = max(self.order, other.order)
        in_side = {
            name: _sum(
                _product(self.in_side.get(name, ()), other.in_eta, order),
                _product(self.in_eta, other.in_side.get(name, ()), order),
            )
            for name in {**self.in_side, **other.in_side}
        }
        return Taylor(_product(self.in_eta, other.in_eta, order + 1), in_side, order)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Taylor":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Taylor":
        if not isinstance(other, Taylor):
            return self + -other
        names = {**self.in_side, **other.in_side}
        in_side = {name: _difference(self.in_side.get(name, ()), other.in_side.get(name, ())) for name in names}
        return Taylor(_difference(self.in_eta, other.in_eta), in_side, max(self.order, other.order))

    def __rsub__(self, other: Operand) -> "Taylor":
        return -self + other

    def through(self, function: Callable[[Any], Iterator[Any]]) -> "Taylor":
        """Return f of this. `function` yields f and its first three derivatives, which are computed only if needed."""
        depends_on_eta = len(self.in_eta) > 1
        count = self.order + 1 if depends_on_eta else 1 + bool(self.in_side)
        f = tuple(islice(function(self.value), count))
        in_side = {}
        if self.in_side:
            slope = _chain(f[1:], self.in_eta)
            in_side = {name: _product(slope, inner, self.order) for name, inner in self.in_side.items()}
        return Taylor(_chain(f, self.in_eta), in_side, self.order)

    def clip(self, lowest: float, highest: float) -> "Taylor":
        clipped = np.clip(self.value, lowest, highest)
        is_inside = clipped == self.value
        return self if is_inside.all() else where(is_inside, self, Taylor.constant(clipped))


def where(condition: Array, chosen: Taylor, otherwise: Taylor) -> Taylor:
    """Return one or the other in each row. What is not chosen may be NaN."""

    def pick(one: Derivatives, other: Derivatives) -> Derivatives:
        return tuple(np.where(condition, a, b) for a, b in zip_longest(one, other, fillvalue=0.0))

    names = {**chosen.in_side, **otherwise.in_side}
    in_side = {name: pick(chosen.in_side.get(name, ()), otherwise.in_side.get(name, ())) for name in names}
    return Taylor(pick(chosen.in_eta, otherwise.in_eta), in_side, max(chosen.order, otherwise.order))


def _times(a: Any, b: Any) -> Any:
    """Return a b. The slope of a predictor in itself is a plain 1, which need not cost a pass over the rows."""
    if type(a) is float and a == 1:
        return b
    return a if type(b) is float and b == 1 else a * b


def _sum(a: Derivatives, b: Derivatives) -> Derivatives:
    return (*(one + other for one, other in zip(a, b)), *a[len(b) :], *b[len(a) :])


def _difference(a: Derivatives, b: Derivatives) -> Derivatives:
    return (*(one - other for one, other in zip(a, b)), *a[len(b) :], *(-other for other in b[len(a) :]))


def _product(a: Derivatives, b: Derivatives, most: int) -> Derivatives:
    """Return at most so many derivatives of a product, by Leibniz's rule."""
    if not a or not b:
        return ()
    if len(b) == 1:
        return tuple(_times(one, b[0]) for one in a[:most])
    found: list[Any] = []
    for i, one in enumerate(a[:most]):
        for k, other in enumerate(b[: most - i], start=i):
            term = _times(one, other) if i in (0, k) else _times(one, other) * math.comb(k, i)
            if k < len(found):
                found[k] = found[k] + term
            else:
                found.append(term)
    return tuple(found)


def _chain(f: Derivatives, g: Derivatives) -> Derivatives:
    """Return the derivatives of f(g(eta)), from those of f at g and those of g, by Faa di Bruno's formula."""
    if len(g) == 1 or len(f) == 1:
        return f[:1]
    found = [f[0], _times(f[1], g[1])]
    if len(f) > 2:
        square = _times(g[1], g[1])
        found.append(_times(f[2], square) + f[1] * g[2] if len(g) > 2 else _times(f[2], square))
    if len(f) > 3:
        third = _times(f[3], _times(square, g[1]))
        if len(g) > 2:
            third = third + 3 * f[2] * g[1] * g[2]
        if len(g) > 3:
            third = third + f[1] * g[3]
        found.append(third)
    return tuple(found)
