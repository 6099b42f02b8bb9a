"""Things that a spec can name, each imported when it is first used. Start-up is most of a small job."""

import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import TypeVar

T = TypeVar("T")


class Registry(Mapping[str, T]):
    def __init__(self, package: str, addresses: Mapping[str, str]) -> None:
        """Record the address of each entry.

        An address is `module:attribute`, with the module's name counted from the package.
        """
        self._addresses = {name: f"{package}.{address}".split(":") for name, address in addresses.items()}

    def __getitem__(self, name: str) -> T:
        module, attribute = self._addresses[name]
        found: T = getattr(import_module(module), attribute)
        return found

    def __contains__(self, name: object) -> bool:
        return name in self._addresses

    def __iter__(self) -> Iterator[str]:
        return iter(self._addresses)

    def __len__(self) -> int:
        return len(self._addresses)

    def imported_first(self) -> list[str]:
        """Return the names in the order in which to search them: what is looked for is mostly in use already."""
        return sorted(self, key=lambda name: self._addresses[name][0] not in sys.modules)
