"""Trials on an existing Dask cluster, whose workers have this release of turncast installed."""

import contextlib
import logging
import pickle
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import islice
from typing import Any

from turncast.experiments.sweeps.pool import Finished
from turncast.experiments.sweeps.trial import Trial, run_trial
from turncast.node.quantities import shown

_IN_FLIGHT = 2_000  # enough for a large cluster, without burying its scheduler


@contextlib.contextmanager
def connect(address: str, patience: float) -> Iterator[Any]:
    """A client of the scheduler at `address`, once that has a worker and all its workers fit."""
    try:
        import distributed
    except ImportError:
        raise ValueError(
            "--scheduler needs Dask, which the cluster extra brings: pip install 'turncast[cluster]'."
        ) from None
    dask: Any = distributed
    if not address.strip():  # Dask would start a cluster of its own
        raise ValueError("--scheduler is empty. Write tcp://HOST:PORT.")
    # Dask logs a traceback for each failure that is put into one line here.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = dask.Client(address, timeout=patience, set_as_default=False)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"--scheduler {shown(address)}: {error}. Write tcp://HOST:PORT.") from None
    except (OSError, AssertionError):
        raise ConnectionError(
            f"No Dask scheduler answered at {address} within {patience:g} s. Check the address, or start one "
            "with `dask scheduler`."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise ConnectionError(
                f"The scheduler at {address} has no workers. Start one with `dask worker {address}`."
            ) from None
        ours = version("turncast")
        for worker, theirs in client.run(version, "turncast", on_error="return").items():
            if theirs != ours:
                found = f"turncast {theirs}" if isinstance(theirs, str) else "no turncast"
                raise ValueError(f"The Dask worker {worker} has {found}. Install turncast {ours} there.")
        yield client


def _packed(trial: Trial) -> Trial:
    """Code that is an object travels as bytes, so that a failure to unpack it names it."""
    if trial.code is None or trial.self_contained:
        return trial
    from distributed.protocol import pickle as by_value  # which also takes a notebook's classes

    try:
        packed = by_value.dumps(trial.code.load)  # type: ignore[no-untyped-call,unused-ignore]
    except Exception as error:
        raise trial.code.complaint(f"cannot be sent to Dask: {error}") from error
    return replace(trial, code=replace(trial.code, load=partial(_unpack, packed)))


def _unpack(packed: bytes) -> object:
    return pickle.loads(packed)()


def run_on_cluster(client: Any, trials: Mapping[int, Trial]) -> Finished:
    """Each trial's number and outcome, as it finishes."""
    import distributed
    from distributed.comm.core import CommClosedError

    dask: Any = distributed
    closed = getattr(dask.client, "ClosedClientError", CancelledError)  # older releases have none
    waiting, numbers = iter(trials.items()), {}
    finishing = dask.as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number, trial in islice(waiting, count):
            future = client.submit(run_trial, _packed(trial), pure=False)
            numbers[future.key] = number
            finishing.add(future)

    try:
        submit(_IN_FLIGHT)
        for future in finishing:
            yield numbers.pop(future.key), future.result()
            submit(1)
    except dask.KilledWorker:
        raise ChildProcessError("Dask workers keep dying on one point. Give them more memory.") from None
    except (CancelledError, CommClosedError, closed):
        raise ConnectionError("The Dask scheduler went away, or cancelled the work.") from None
