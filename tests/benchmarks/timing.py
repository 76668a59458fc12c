import subprocess
import sys
import time

import numpy as np

import xbred


def race(*tasks, rounds=7):
    """The best time of each task. They take turns, so that drift of the machine hits all."""
    best = np.full(len(tasks), np.inf)
    for task in tasks:
        task()
    for _ in range(rounds):
        for number, task in enumerate(tasks):
            time.sleep(0.15)  # lets the spinning threads of BLAS and XLA fall asleep
            began = time.perf_counter()
            task()
            best[number] = min(best[number], time.perf_counter() - began)
    return best


def python(code, **options):
    """Run code in a new interpreter and return what it prints."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def duration(seconds):
    for unit, factor in (("s", 1), ("ms", 1e3), ("µs", 1e6), ("ns", 1e9)):
        if seconds * factor >= 1 or unit == "ns":
            return f"{seconds * factor:.3g} {unit}"


def table(header, rows):
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)


def on_one_thread(task):
    def run():
        with xbred.threads(1):
            return task()

    return run


def faster(case, ours, theirs, one=None):
    """A row of the table. `one` is our time on one thread."""
    alone = "" if one is None else f"{theirs / one:.3g}"
    return case, duration(ours), duration(theirs), f"{theirs / ours:.3g} times as fast", alone


def overhead(case, ours, theirs, one=None):
    """The same for a case that is told as a share of the other's time."""
    alone = "" if one is None else f"{one / theirs:.2f}"
    return case, duration(ours), duration(theirs), f"{ours / theirs:.2f} of the time", alone
