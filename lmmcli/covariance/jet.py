"""Values that carry their first and second derivatives, so that a structure need only state its formula.

This is forward differentiation. The derivatives are kept as a few terms, each of which names a parameter and gives a
value for every entry. A term may name a different parameter for each entry, as `theta[a]` does. So a matrix with
hundreds of parameters costs no more than one with a few, as long as each entry depends on few of them.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from lmmcli.arrays import Array


class _Each:
    """The parameter of a term, where that differs between entries. Two terms merge only if they share this object."""

    __slots__ = ("numbers",)

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers


_Name = int | _Each
_Value = Any  # a number, or an array with a number for each entry
K = TypeVar("K")


class Jet:
    """A number or a one-dimensional array, with derivatives up to `order` (0, 1 or 2).

    `first[r]` adds to the derivative in r. `second[r, s]` adds to the Hessian at (r, s), and once more at (s, r).
    Arithmetic takes other jets, numbers and arrays.
    """

    __slots__ = ("first", "order", "second", "value")
    __array_ufunc__ = None  # makes `array * jet` call the jet

    def __init__(
        self, value: _Value, first: dict[_Name, _Value], second: dict[tuple[_Name, _Name], _Value], order: int
    ) -> None:
        self.value = value
        self.first = first
        self.second = second
        self.order = order

    @staticmethod
    def of_parameters(theta: Array, order: int) -> "Jet":
        """Return theta itself, as a function of theta."""
        first: dict[_Name, _Value] = {_Each(np.arange(len(theta))): 1.0} if order else {}
        return Jet(theta, first, {}, order)

    def constant(self, value: _Value) -> "Jet":
        return Jet(value, {}, {}, self.order)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: int | slice | Array) -> "Jet":
        names = {name: _pick_name(name, index) for name in self.first}
        first = _add_up((names[r], _pick(value, index)) for r, value in self.first.items())
        second = _add_up(((names[r], names[s]), _pick(value, index)) for (r, s), value in self.second.items())
        return Jet(self.value[index], first, second, self.order)

    def __add__(self, other: "Jet | float | Array") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second, self.order)
        first = _add_up([*self.first.items(), *other.first.items()])
        second = _add_up([*self.second.items(), *other.second.items()])
        return Jet(self.value + other.value, first, second, self.order)

    def __mul__(self, other: "Jet | float | Array") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value * other, _scaled(self.first, other), _scaled(self.second, other), self.order)
        product = self * other.value + Jet(0.0, other.first, other.second, other.order) * self.value
        if self.order == 2:
            mixed = [((r, s), one * two) for r, one in self.first.items() for s, two in other.first.items()]
            product.second = _add_up([*product.second.items(), *mixed])
        return product

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet | float | Array") -> "Jet":
        return self + -other

    def __rsub__(self, other: float | Array) -> "Jet":
        return -self + other

    def __truediv__(self, other: "Jet | float | Array") -> "Jet":
        return self * (other**-1.0 if isinstance(other, Jet) else 1 / other)

    def __rtruediv__(self, other: float | Array) -> "Jet":
        return self**-1.0 * other

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, exponent: float | Array) -> "Jet":
        value = self.value**exponent
        if not self.first:
            return self.constant(value)
        slope = _monomial(exponent, self.value, exponent - 1)
        bend = _monomial(exponent * (exponent - 1), self.value, exponent - 2) if self.order == 2 else 0.0
        return self.through(value, slope, bend)

    def sqrt(self) -> "Jet":
        return self**0.5

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.through(value, value, value)

    def sin(self) -> "Jet":
        value = np.sin(self.value)
        return self.through(value, np.cos(self.value), -value)

    def through(self, value: _Value, slope: _Value, bend: _Value) -> "Jet":
        """Return f(self) by the chain rule, given f, f' and f'' at this jet's value."""
        result = Jet(value, _scaled(self.first, slope), _scaled(self.second, slope), self.order)
        if self.order == 2:
            terms = list(self.first.items())
            squares = [((r, r), bend / 2 * one * one) for r, one in terms]
            mixed = [((r, s), bend * one * two) for i, (r, one) in enumerate(terms) for s, two in terms[:i]]
            result.second = _add_up([*result.second.items(), *squares, *mixed])
        return result

    def jacobian(self, n_parameters: int) -> Array:
        """Return the first derivatives, (parameters, entries)."""
        result = np.zeros((n_parameters, len(self)))
        entries = np.arange(len(self))
        for r, value in self.first.items():
            if isinstance(r, _Each):
                result[r.numbers, entries] += value
            else:
                result[r] += value
        return result

    def hessian_of_sum(self, weights: Array, n_parameters: int) -> Array:
        """Return the Hessian of the weighted sum of the entries, (parameters, parameters)."""
        half = np.zeros(n_parameters**2)
        for (r, s), value in self.second.items():
            place = _numbers(r) * n_parameters + _numbers(s)
            if np.ndim(place):
                half += np.bincount(place, weights * value, n_parameters**2)
            else:
                half[place] += (weights * value).sum()
        square = half.reshape(n_parameters, n_parameters)
        return square + square.T

    def hessian_against(self, W: Array) -> Array:
        """Return, for each entry, the sum over r and s of W[r, s] times its second derivative. W is symmetric."""
        total = np.zeros(len(self))
        for (r, s), value in self.second.items():
            total += 2 * W[_numbers(r), _numbers(s)] * value
        return total


def stack(numbers: Sequence[Jet]) -> Jet:
    """Join jets of single numbers into the jet of one array."""
    first = {r for number in numbers for r in number.first}
    second = {pair for number in numbers for pair in number.second}
    return Jet(
        np.array([number.value for number in numbers]),
        {r: np.array([number.first.get(r, 0.0) for number in numbers]) for r in first},
        {pair: np.array([number.second.get(pair, 0.0) for number in numbers]) for pair in second},
        numbers[0].order,
    )


def where(condition: Array, one: Jet | float, other: Jet) -> Jet:
    """Choose `one` where the condition holds and `other` elsewhere, as numpy's `where` does.

    Both must be finite everywhere.
    """
    return other * ~condition + one * condition


def _monomial(coefficient: _Value, base: _Value, exponent: _Value) -> _Value:
    """Return coefficient * base^exponent, with 0 in place of a negative power of 0.

    An infinite derivative holds only in a vanishing neighbourhood, and would freeze a search that reaches the bound.
    """
    is_pole = (base == 0) & (exponent < 0)
    return coefficient * np.where(is_pole, 1.0, base) ** exponent * np.logical_not(is_pole)


def _add_up(terms: Iterable[tuple[K, _Value]]) -> dict[K, _Value]:
    total: dict[K, _Value] = {}
    for name, value in terms:
        total[name] = total[name] + value if name in total else value
    return total


def _scaled(terms: dict[K, _Value], factor: _Value) -> dict[K, _Value]:
    return {name: value * factor for name, value in terms.items()}


def _pick(value: _Value, index: int | slice | Array) -> _Value:
    return value[index] if np.ndim(value) else value


def _pick_name(name: _Name, index: int | slice | Array) -> _Name:
    if not isinstance(name, _Each):
        return name
    numbers = name.numbers[index]
    return _Each(numbers) if np.ndim(numbers) else int(numbers)


def _numbers(name: _Name) -> Any:
    return name.numbers if isinstance(name, _Each) else name
