"""Put a trade's name into the errors and the warnings that arise while it is worked on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ..errors import Notice, held_warnings, warn

# A message about a bundle names this many of its trades.
_MOST_NAMES = 3


def _subject(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:_MOST_NAMES]))
    if len(names) > _MOST_NAMES:
        listed += f" and {len(names) - _MOST_NAMES} more"
    return f"trade {listed}" if len(names) == 1 else f"trades {listed}"


def _renamed(error: Exception, subject: str) -> Exception:
    """An error whose message starts with a subject. It keeps its class if that takes a message."""
    with suppress(Exception):
        renamed = type(error)(f"{subject}: {error}")
        if subject in str(renamed):
            return renamed
    return RuntimeError(f"{subject}: {type(error).__name__}: {error}")


@contextmanager
def naming(*names: str) -> Iterator[None]:
    """A context whose errors and warnings start with the names of some trades."""
    held: list[Notice] = []
    try:
        with held_warnings(held):
            yield
    except Exception as error:
        raise _renamed(error, _subject(names)) from error
    for message, category in held:
        warn(f"{_subject(names)}: {message}", category)
