"""The progress bar of a long run, which shows only where someone is watching."""

from typing import TYPE_CHECKING

from ..kernels.notice import has_audience
from . import validation as check

if TYPE_CHECKING:
    from tqdm import tqdm

# A run shorter than this shows no bar, unless the user asked for one.
_QUIET_SECONDS = 1

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def _new_bar(delay: float) -> "tqdm":
    from tqdm.auto import tqdm  # slow to import
    from tqdm.std import TqdmDefaultWriteLock

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call

    # Take only tqdm's lock for threads. Making its lock for processes would fix the start
    # method of multiprocessing for the whole program.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar(total=1, bar_format=_LAYOUT, delay=delay, leave=False)


class ProgressBar:
    """A bar whose total grows as each round of work becomes known. It shows within a context.

    Args:
        progress: Whether to show it. With None, a long run shows it to a terminal or a notebook.
    """

    def __init__(self, progress: bool | None) -> None:
        self._progress = None if progress is None else check.flag("progress", progress)
        self._bar: tqdm | None = None

    def __enter__(self) -> "ProgressBar":
        if has_audience() if self._progress is None else self._progress:
            self._bar = _new_bar(delay=0 if self._progress else _QUIET_SECONDS)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def expect(self, work: float) -> None:
        """Set how much work is still to come."""
        if self._bar is not None:
            self._bar.total = self._bar.n + work

    def advance(self, work: float) -> None:
        """Count some work as done."""
        if self._bar is not None:
            self._bar.update(min(work, self._bar.total - self._bar.n))
