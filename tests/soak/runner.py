"""Runs many seeds, in one process or several, and prints what came of them."""

import gc
import logging
import multiprocessing
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from turncast.model import simulation
from turncast.model.fading import long_run

_SEEDS_A_TASK = 20


class Outcome(NamedTuple):
    seed: int
    fault: str
    confirmed: int = 0
    unconfirmed: int = 0
    broken: str = ""  # which promise, and where it was checked


def prepare():
    """Spare this process, and those forked from it, work that checks nothing."""
    logging.getLogger("turncast").setLevel(logging.ERROR)
    # The model simulates a cluster of the block protocol for up to a second, only to choose whether it
    # shares. The stations must keep their promises either way, so a rough figure will do.
    mock.patch.object(simulation, "_MOST_SAMPLES", 2_000).start()
    mock.patch.multiple(long_run, _DRAWS=0, _DRAWS_A_BATCH=20_000).start()
    gc.freeze()
    gc.set_threshold(20_000)


def soak(name, draw, run_case, seeds, jobs=1):
    """Print a line for each broken seed and a row for each fault, and say whether all promises held."""
    if not seeds:
        return True
    transfers, confirmed, unconfirmed, broken = Counter(), Counter(), Counter(), Counter()
    began = time.monotonic()
    for outcome in _map(partial(_try, draw, run_case), seeds, jobs):
        transfers[outcome.fault] += 1
        confirmed[outcome.fault] += outcome.confirmed
        unconfirmed[outcome.fault] += outcome.unconfirmed
        if outcome.broken:
            broken[outcome.fault] += 1
            print(f"{name} seed {outcome.seed}, {outcome.fault}: {outcome.broken}", flush=True)
    columns = transfers, confirmed, unconfirmed, broken
    row = "{:24}{:>12}{:>12}{:>12}{:>12}".format
    print(row(f"{name}, {time.monotonic() - began:.0f} s", "transfers", "confirmed", "unconfirmed", "broken"))
    for fault in sorted(transfers):
        print(row(fault, *(column[fault] for column in columns)))
    print(row("all", *(column.total() for column in columns)), flush=True)
    return not broken


def _map(function, seeds, jobs):
    if jobs == 1:
        yield from map(function, seeds)
        return
    with multiprocessing.get_context("fork").Pool(jobs) as pool:
        yield from pool.imap_unordered(function, seeds, _SEEDS_A_TASK)


def _try(draw, run_case, seed):
    case = draw(seed)
    fault = case.fault or "none"
    try:
        return Outcome(seed, fault, *run_case(case))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        what = " ".join(f"{type(error).__name__}: {error}".split())
        return Outcome(seed, fault, broken=f"{what} ({Path(place.filename).name}:{place.lineno})")
