"""Threads, executors, interruption, memory limits and the progress bar."""

import io
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import attrs
import numpy as np
import pytest
from cases import build
from distributed import Client, LocalCluster

import fdspde as fd
from fdspde.pricing.estimation import cores
from fdspde.pricing.estimation.runner import Runner

MODEL, PUT = build("slv")
MANY_BLOCKS = fd.MixedPDE(paths=30_000, steps=4, nodes=400)


def bits(result):
    return result.price, result.stderr, result.error, result.delta, result.paths


def users_model():
    """A class that no other process can import, holding a lambda."""

    class Lognormal(fd.AssetModel):
        driver = fd.Diffusion(v0=0.2, alpha=lambda t, v: 0.2 - v, beta=lambda t, v: 0.3 * v)
        rho = -0.5

        def volatility(self, t, spot, v):
            return v

    return Lognormal(spot=100, leverage=lambda t, s: (s / 100) ** -0.2)


class Counted(ProcessPoolExecutor):
    submitted = 0

    def submit(self, *arguments):
        self.submitted += 1
        return super().submit(*arguments)


JOBS = [
    (users_model(), PUT, attrs.evolve(MANY_BLOCKS, noise=fd.PseudoRandom()), None),
    (*build("bermudan-put"), None, 0.05),
]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "contract", "method", "tolerance"), JOBS)
def test_threads_and_processes_give_the_same_bits(model, contract, method, tolerance):
    def run(**how):
        return bits(fd.price(model, contract, method, tolerance=tolerance, seed=7, **how))

    expected = run(workers=1)
    assert run(workers=3) == expected
    with Counted(2, multiprocessing.get_context("spawn")) as pool:
        assert run(executor=pool) == expected
    assert pool.submitted > 1


@pytest.mark.slow
def test_dask_gives_the_same_bits_when_a_worker_is_killed():
    model, contract, method, _ = JOBS[0]
    expected = bits(fd.price(model, contract, method, seed=7))
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
    )
    with cluster, Client(cluster) as client:
        assert bits(fd.price(model, contract, method, seed=7, executor=client)) == expected

        victim = min(client.run(os.getpid).values())

        def fatal(t, s):
            if os.getpid() == victim:
                os.kill(victim, signal.SIGKILL)
            return (s / 100) ** -0.2

        doomed = attrs.evolve(model, leverage=fatal)
        assert bits(fd.price(doomed, contract, method, seed=7, executor=client)) == expected
        assert victim not in client.run(os.getpid).values()


def test_tasks_return_moments_and_not_paths():
    class Spy(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            futures.append(super().submit(function, *arguments))
            return futures[-1]

    futures = []
    with Spy(2) as pool:
        fd.price(*build("heston-mild"), fd.MixedPDE(paths=40_000, steps=4, nodes=50), executor=pool)
    returned = sum(len(pickle.dumps(future.result())) for future in futures)
    assert 0 < returned < 8 * 40_000  # less than one number a path


def sabotaged(action, after):
    """The model, with a leverage that calls ``action`` at some call within a task."""
    calls = []

    def leverage(t, s):
        stack = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe()))
        if (
            threading.current_thread() is not threading.main_thread()
            or Runner.map.__code__ in stack
        ):
            calls.append(t)
            if len(calls) == after:
                action()
        return 1.0

    return attrs.evolve(MODEL, leverage=leverage), calls


ENDLESS = fd.MixedPDE(paths=10**9, steps=8, nodes=300)


def test_a_users_exception_arrives_with_its_traceback_and_stops_the_rest():
    def explode():
        raise ZeroDivisionError("mine")

    model, calls = sabotaged(explode, after=30)
    threads = threading.active_count()
    with pytest.raises(ZeroDivisionError, match="mine") as caught:
        fd.price(model, PUT, ENDLESS, workers=2)
    assert "in explode" in "".join(traceback.format_tb(caught.tb))
    assert len(calls) < 100
    assert threading.active_count() == threads


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    ["workers=2, method=ENDLESS", "workers=1, tolerance=1e-6, method=fd.MixedPDE()"],
)
def test_ctrl_c_leaves_no_thread_and_keeps_the_estimate(settings):
    code = f"""
import _thread, sys, threading
sys.path.insert(0, {os.path.dirname(__file__)!r})
from test_parallel import *
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
model, calls = sabotaged(_thread.interrupt_main, after=250)
try:
    fd.price(model, PUT, seed=0, {settings})
except KeyboardInterrupt as stop:
    print(stop.result.price, stop.result.stderr, threading.active_count(), len(calls))
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=100
    )
    price, stderr, threads, calls = map(float, output.stdout.split())
    assert price == pytest.approx(
        fd.price(attrs.evolve(MODEL, leverage=None), PUT).price, abs=0.01 + 5 * stderr
    )
    assert threads == 1
    assert calls < 1000


def quick(seed):
    return fd.price(MODEL, PUT, fd.MixedPDE(paths=2000, steps=4, nodes=41), seed=seed).price


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_price_is_safe_in_threads_and_after_a_fork():
    expected = [quick(seed) for seed in range(6)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(quick, range(6))) == expected
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map_async(quick, range(6)).get(60) == expected


def test_a_fresh_seed_is_recorded():
    method = fd.MixedPDE(paths=64, steps=2, nodes=21)
    first, second = fd.price(MODEL, PUT, method), fd.price(MODEL, PUT, method)
    assert first.price != second.price
    assert fd.price(MODEL, PUT, method, seed=first.seed).price == first.price


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_memory_does_not_grow_with_paths():
    few, many = (
        peak(lambda n=n: fd.price(MODEL, PUT, fd.MixedPDE(paths=n, steps=2, nodes=40), workers=1))
        for n in (50_000, 500_000)
    )
    assert many < 1.5 * few


@pytest.mark.slow
def test_controls_are_not_fitted_where_their_paths_would_fill_the_memory():
    method = fd.MixedPDE(paths=128, steps=2, nodes=200)
    assert peak(lambda: fd.price(*build("exchange"), method, workers=1)) < 400e6


def test_a_request_past_the_memory_limit_is_refused_before_allocating():
    model = attrs.evolve(
        build("exchange")[0], spot=[1] * 3, scale=[1] * 3, rho=[0] * 3, correlation=np.eye(3)
    )

    def request():
        with pytest.raises(ValueError, match=r"1,000,000,000 nodes.* GB.*memory_limit"):
            fd.price(model, fd.European(fd.Basket(1), 1), fd.MixedPDE(nodes=1000))

    request()
    assert peak(request) < 2e7


V1, V2 = "sys/fs/cgroup/cpu,cpuacct/", "sys/fs/cgroup/"


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("", {}, np.inf),
        ("0::/", {V2 + "cpu.max": "max 100000"}, np.inf),
        ("0::/", {V2 + "cpu.max": "150000 100000"}, 1.5),
        ("0::/pod/box", {V2 + "pod/cpu.max": "300000 100000", V2 + "pod/box/cpu.max": "max 1"}, 3),
        ("3:cpu,cpuacct:/", {V1 + "cpu.cfs_quota_us": "-1", V1 + "cpu.cfs_period_us": "1"}, np.inf),
        (
            "4:memory:/x\n3:cpu,cpuacct:/docker/unseen",
            {V1 + "cpu.cfs_quota_us": "50000", V1 + "cpu.cfs_period_us": "100000"},
            0.5,
        ),
    ],
)
def test_default_workers_respect_a_containers_quota(tmp_path, monkeypatch, groups, files, quota):
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "cpu_quota", partial(cores.cpu_quota, tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    assert Runner().workers == min(32, np.ceil(quota))


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(("task_bytes", "fitting"), [(10, 6), (30, 3), (1000, 1)])
def test_as_many_tasks_run_at_once_as_fit(given, task_bytes, fitting):
    together, running, counts = threading.Barrier(fitting), [], []

    def task():
        running.append(None)
        together.wait(10)
        time.sleep(0.002)  # for any task too many to start
        counts.append(len(running))
        running.pop()

    with ThreadPoolExecutor(6) as pool:
        how = {"executor": pool} if given else {"workers": 6}
        with Runner(**how, memory_limit=100) as runner:
            done = list(runner.map(((i, task, 1) for i in range(12)), 12, False, task_bytes))
    assert [label for label, _ in done] == list(range(12))
    assert max(counts) == fitting


@pytest.mark.parametrize(
    ("workers", "light", "tasks", "here"),
    [(1, False, 3, True), (4, True, 3, True), (4, False, 1, True), (4, False, 3, False)],
)
def test_threads_start_only_where_they_help(workers, light, tasks, here):
    before = threading.active_count()
    with Runner(workers) as runner:
        done = list(runner.map([(0, threading.get_ident, 1)] * tasks, tasks, light))
        assert (threading.active_count() == before) == here
    assert [thread == threading.get_ident() for _, thread in done] == [here] * tasks


def test_more_workers_than_fit_in_memory_give_the_same_bits():
    options = {"method": MANY_BLOCKS, "seed": 0, "memory_limit": 4e8}
    one, many = (fd.price(MODEL, PUT, workers=count, **options) for count in (1, 1000))
    assert bits(many) == bits(one)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(False, None, False), (True, False, False), (False, True, True), (True, None, True)],
)
def test_the_progress_bar_is_for_terminals(monkeypatch, terminal, progress, shown):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("fdspde.common.progress._QUIET_SECONDS", 0)
    fd.price(MODEL, PUT, fd.MixedPDE(paths=64, steps=2, nodes=21), progress=progress)
    assert ("%|" in stream.getvalue()) == shown
