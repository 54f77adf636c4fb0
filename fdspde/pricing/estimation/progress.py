"""The progress bar of a long run, which shows only where someone is watching."""

import sys

# A run shorter than this shows no bar, unless the user asked for one.
_QUIET_SECONDS = 1

_LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


def has_audience() -> bool:
    """Whether the output goes to a terminal or to a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = hasattr(getattr(ipython, "get_ipython", lambda: None)(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


class ProgressBar:
    """A bar whose total grows as each round of work becomes known."""

    def __init__(self, at_once: bool) -> None:
        from tqdm.auto import tqdm  # slow to import
        from tqdm.std import TqdmDefaultWriteLock

        class Bar(tqdm):
            monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call

        # Take only tqdm's lock for threads. Making its lock for processes would fix the start
        # method of multiprocessing for the whole program.
        Bar.set_lock(TqdmDefaultWriteLock.th_lock)
        delay = 0 if at_once else _QUIET_SECONDS
        self._bar = Bar(total=1, bar_format=_LAYOUT, delay=delay, leave=False)

    def expect(self, work: float) -> None:
        """Set how much work is still to come."""
        self._bar.total = self._bar.n + work

    def advance(self, work: float) -> None:
        """Count some work as done."""
        self._bar.update(min(work, self._bar.total - self._bar.n))

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()
