"""Time rivals in turn, so that a busy machine slows them alike."""

import time


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def timed(call, clock=time.process_time):
    """What a call returns, and the time that it took: by default that of the CPU."""
    start = clock()
    return call(), clock() - start


def fastest(*calls, rounds=3):
    """The best time of each call, after one round to warm up."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def report(what, ratio, detail=""):
    print(f"{what:<66}{ratio:7.2f}   {detail}", flush=True)
