"""Working on a dask.distributed cluster, whose workers read their own parts of the files."""

import logging
import os
import signal
import socket
import threading
import warnings
from collections import Counter, deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from jaxtrack._version import __version__
from jaxtrack.errors import InputError, InputWarning, import_extra
from jaxtrack.io import Part
from jaxtrack.io.interleaved import with_own_copies
from jaxtrack.io.source import detail
from jaxtrack.jobs.signals import handling
from jaxtrack.jobs.work import Fitted, Inputs, Outcomes, Plan, fit_part, plan_file, read_part
from jaxtrack.runtime.cache import mend_damaged_entries
from jaxtrack.runtime.settings import Settings

_QUEUED = 4  # tasks for each worker thread: enough to keep it busy, and few results to hold
_ROUNDS = 3  # how often dask may give up on a task, while no other finishes, before we do too
_SAME_ENVIRONMENT = f"install jaxtrack {__version__} for the scheduler and every worker."


@contextmanager
def connect(scheduler: str | None, workers: int | None) -> Iterator["Cluster"]:
    """The cluster at this address, or else one of this many processes on this machine."""
    import_extra("dask", "cluster", "A cluster")
    distributed = import_extra("distributed", "cluster", "A cluster")
    with ExitStack() as stack:
        for name in ("distributed", "distributed.client"):  # they log a lost link with tracebacks
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        if scheduler is None:
            with _deaf_to_ctrl_c():
                address = stack.enter_context(_local_cluster(distributed, workers))
        elif not (address := scheduler.strip()):  # dask would start a cluster of its own
            raise InputError("The scheduler's address is empty: write it like tcp://host:8786.")
        try:
            client = stack.enter_context(distributed.Client(address, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No dask scheduler answers at {scheduler}: check that it runs, and that its"
                " address is written like tcp://host:8786."
            ) from error
        yield Cluster(client, local=scheduler is None)


def _deaf_to_ctrl_c() -> AbstractContextManager[None]:
    """Processes started here inherit this, so that we close them, instead of each crashing."""
    return handling(signal.SIGINT, signal.SIG_IGN)


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,  # a fit has threads of its own
        memory_limit=0,  # dask's default, a core's share, can be less than one part needs
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # status pages, on any free port
        silence_logs=logging.CRITICAL,
    )


class Cluster:
    """Only the workers of a `local` one can read this process's temporary files."""

    def __init__(self, client: Any, *, local: bool = False) -> None:
        self._client, self._local = client, local

    def threads(self) -> int:
        return sum(self._client.nthreads().values())

    def plan(self, inputs: Inputs) -> list[Plan]:
        """The workers divide the files too, since that takes a pass over each large one."""
        names, how = inputs.files, replace(inputs, files=())
        places = [os.path.join(os.getcwd(), os.path.expanduser(name)) for name in names]
        plans = dict(self._results({n: partial(_plan, p, how) for n, p in enumerate(places)}))
        return [
            plan if isinstance(plan := plans[n], InputError) else _renamed(plan, name)
            for n, name in enumerate(names)
        ]

    def fit(self, parts: Mapping[int, Part], settings: Settings, *, name_files: bool) -> Outcomes:
        with with_own_copies(parts) if self._local else nullcontext(parts) as ready:
            tasks = {n: partial(_fit, part, settings, name_files) for n, part in ready.items()}
            yield from self._results(tasks)

    def _results(self, tasks: Mapping[int, Callable[[], Any]]) -> Generator[Any, None, None]:
        """Each task's number and value as it finishes, with its warnings repeated here."""
        try:
            with closing(self._completed(tasks)) as completed:
                for number, (value, messages) in completed:
                    for message in messages:
                        warnings.warn(message, InputWarning, stacklevel=1)
                    yield number, value
        except (CancelledError, OSError) as error:
            raise InputError("The scheduler went away: start it again.") from error
        except (ImportError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "deserialization" not in str(error):
                raise
            raise InputError(f"The cluster cannot load the work: {_SAME_ENVIRONMENT}") from error

    def _completed(self, tasks: Mapping[int, Callable[[], Any]]) -> Generator[Any, None, None]:
        from distributed import KilledWorker, as_completed

        waiting = deque(tasks)
        running: dict[Any, int] = {}
        abandoned: Counter[int] = Counter()
        finishing = as_completed(loop=self._client.loop)
        while waiting or running:
            room = _QUEUED * max(self.threads(), 1) - len(running)
            for _ in range(min(room, len(waiting))):
                number = waiting.popleft()
                work = partial(_in_version, __version__, tasks[number])
                future = self._client.submit(work, pure=False, priority=-number)
                running[future] = number
                finishing.add(future)
            future = next(finishing)
            number = running.pop(future)
            try:
                # If its worker has died since, this waits until another has done the task again.
                value = future.result()
            except KilledWorker as error:
                # dask blames a task for each worker that dies with it, even by eviction. It goes
                # last, so that a task that does kill its workers holds up no other.
                abandoned[number] += 1
                if abandoned[number] == _ROUNDS:
                    raise InputError(
                        "Worker after worker ended before it finished a part: see their logs and"
                        " those of the batch system for what ends them."
                    ) from error
                waiting.append(number)
            else:
                abandoned.clear()
                yield number, value


def _renamed(parts: list[Part], name: str) -> list[Part]:
    return [replace(part, path=name) for part in parts]


# What follows runs on the workers.


def _in_version(version: str, task: Callable[[], Any]) -> Any:
    if version != __version__:
        raise InputError(f"A worker has jaxtrack {__version__}: install {version} on all of them.")
    mend_damaged_entries()
    try:
        return task()
    except OSError as error:  # raised as it is, it would look like a lost link to the scheduler
        raise InputError(
            f"The worker on {socket.gethostname()} failed ({detail(error)}): check its disks, its"
            " cache folder and its limits."
        ) from error


def _plan(path: str, inputs: Inputs) -> tuple[Plan, list[str]]:
    return _with_warnings(plan_file, path, inputs)


def _fit(part: Part, settings: Settings, name_file: bool) -> tuple[Fitted | InputError, list[str]]:
    tracks, messages = _with_warnings(read_part, part, name_file, settings.detector)
    fitted = fit_part(part, tracks, settings)
    return fitted if isinstance(fitted, InputError) else fitted._replace(tracks=None), messages


_CATCHING = threading.Lock()  # the warning filters belong to the whole process


def _with_warnings(read: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        value = read(*arguments)
    return value, [str(one.message) for one in caught if one.category is InputWarning]
