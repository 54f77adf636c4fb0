"""A store of things that are built once."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Memo(dict[Hashable, Any]):
    """What has been built, by key. Unlike a cached function, it can be pickled."""

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """What ``build`` gives, the first time that the key is asked for."""
        if key not in self:
            self[key] = build()
        return self[key]
