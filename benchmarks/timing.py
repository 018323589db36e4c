"""Time and peak memory of a call, on any device."""

import itertools
import os
import time
import tracemalloc

import torch


def best_times(calls, rounds=30, budget=4.0):
    """The least seconds that each call takes. They take turns, so that a busy spell hits them all.

    Rounds stop early once they have taken `budget` seconds in all.
    """
    best, deadline = [float("inf")] * len(calls), time.perf_counter() + budget
    for _ in range(rounds):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            call()
            if torch.accelerator.is_available():
                torch.accelerator.synchronize()
            best[k] = min(best[k], time.perf_counter() - start)
        if time.perf_counter() > deadline:
            break
    return best


def peak_megabytes(call, device):
    """The most memory that tensors and NumPy arrays made by `call` hold at once."""
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")
    kinds = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=kinds, profile_memory=True) as profile:
        tracemalloc.start()
        call()
        arrays = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    mine = [event for event in events if event.device_type().name.lower() == device.type]
    changes = (event.nbytes() for event in sorted(mine, key=lambda event: event.start_ns()))
    return (arrays + max(itertools.accumulate(changes, initial=0))) / 1e6
