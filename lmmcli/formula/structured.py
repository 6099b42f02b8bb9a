"""The structure that a formula gives the G of a random term: cs(...), fa(..., d = 2) and the like."""

from typing import NamedTuple

from lmmcli.formula.syntax import Node

# Each name with its one option, if it has one, and that option's default. The names and defaults are lme4's and
# glmmTMB's.
_HOMOGENEOUS = {"cs": False, "toep": False, "diag": False, "ar1": True}
_RANKED = {"rr": 2, "fa": 1}
STRUCTURED = ("us", *_HOMOGENEOUS, *_RANKED)
_FLAGS = {"TRUE": True, "true": True, "T": True, "FALSE": False, "false": False, "F": False}


class Shape(NamedTuple):
    name: str = "us"
    homogeneous: bool = False  # one variance for all columns
    rank: int = 0  # of rr and fa

    @property
    def is_entrywise(self) -> bool:
        """Whether each variance and covariance is a parameter, so that any column can go without the others."""
        return self.name in ("us", "diag") and not self.homogeneous

    def code(self, effects: str, group: str) -> str:
        if self.is_entrywise:
            return f"({effects} {'||' if self.name == 'diag' else '|'} {group})"
        option = f", d = {self.rank}" if self.rank else ""
        if self.homogeneous != _HOMOGENEOUS.get(self.name, False):
            option = f", hom = {str(self.homogeneous).upper()}"
        return f"{self.name}({effects} | {group}{option})"


def read_shape(node: Node) -> Shape:
    """Return the covariance shape of a bar in parentheses, or in one of the STRUCTURED calls."""
    bar, *options = node.children
    name = node.value if node.kind == "call" else "us"
    if bar.operators[0] == "||":
        if node.kind == "call" and name != "diag":
            raise bar.error(f"|| leaves out the covariances that {name}() describes. Write one bar.")
        name = "diag"
    shape = Shape(name, _HOMOGENEOUS.get(name, False), _RANKED.get(name, 0))
    if not options:
        return shape
    option = options[0]
    value = option.children[0] if option.kind == "keyword" and len(options) == 1 else None
    if name in _HOMOGENEOUS:
        if value is None or option.value != "hom" or value.value not in _FLAGS:
            raise option.error(f"{name}() takes one option: hom = TRUE for one variance, or FALSE for one a column.")
        return shape._replace(homogeneous=_FLAGS[value.value])
    if name in _RANKED:
        if value is None or option.value != "d" or not value.value.isdecimal() or float(value.value) < 1:
            raise option.error(f"{name}() takes one option: its number of factors, as in d = 2.")
        return shape._replace(rank=int(value.value[:9]))
    raise option.error("us() takes no options.")
