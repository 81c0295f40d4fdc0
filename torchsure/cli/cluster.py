"""A Dask cluster that computes for this process.

Workers get pixels and give pixels back; only this process reads and writes. So they need no access
to the files, and a worker that dies cannot damage one: Dask runs its calls again elsewhere.
"""

import io
import logging
import pickle
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchsure.cli import console
from torchsure.cli.arguments import UsageError, usable
from torchsure.cli.workers import ClusterError, Item, OneProcess, Outcome, Settings
from torchsure.support.extras import needs_extra
from torchsure.support.precision import float64_device

with needs_extra("dask"):
    import cloudpickle
    import dask
    import distributed
    from dask.system import CPU_COUNT

_CONNECT_SECONDS = 5
_CALLS_PER_THREAD = 2  # one runs while the next is on its way
_MOST_OPEN_TASKS = 64
_MALLOC = {"MALLOC_TRIM_THRESHOLD_": 2**29, "MALLOC_MMAP_THRESHOLD_": 2**25, "MALLOC_ARENA_MAX": 1}
"""Dask's own settings return every freed tensor to the system, and the next one faults it in."""


@contextmanager
def connect(settings: Settings, workers: int | None, address: str | None) -> Iterator["Cluster"]:
    """Join the cluster of `--scheduler`, or run one of `--workers` on the loopback address."""
    with ExitStack() as stack:
        stack.enter_context(
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"})
        )
        try:
            if workers:
                threads = settings.threads or max(1, CPU_COUNT // workers)
                settings = settings._replace(threads=threads)
                address = stack.enter_context(_local_cluster(workers, threads))
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # each protocol raises types of its own
            what = "start the workers" if workers else f"reach a scheduler at {address}"
            raise ClusterError(f"cannot {what}: {error.__cause__ or error}") from error
        yield Cluster(stack.enter_context(client), settings, local=bool(workers))


@contextmanager
def _local_cluster(workers: int, threads: int) -> Iterator[str]:
    configuration = {
        "distributed.nanny.pre-spawn-environ": {"OMP_NUM_THREADS": threads, **_MALLOC},
        "distributed.worker.profile.enabled": False,  # There is no dashboard to show it.
    }
    with (
        dask.config.set(configuration),
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,  # Dask would pause a worker for memory that it cannot spill.
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
    ):
        yield cluster.scheduler_address


class Cluster(OneProcess):
    """Sends the calls of `starmap` to the workers. All else is computed on this CPU."""

    is_cluster = True

    def __init__(self, client: distributed.Client, settings: Settings, *, local: bool) -> None:
        super().__init__(settings._replace(device=torch.device("cpu"), threads=None))
        self._client, self._compute = client, partial(_compute, settings, local)
        self._executor = client.get_executor(pure=False)
        self._sent: set[Future[bytes]] = set()
        self._capacity, self._stopped = _MOST_OPEN_TASKS, False
        # Libraries for files are not all thread-safe. So a task's thread holds this lock, and
        # lets the others run only while it waits for a worker.
        self._turn = threading.Lock()
        if not (workers := len(client.nthreads())):
            console.complain("the cluster has no workers yet; waiting for one")
        try:
            with self._turn:  # A call for each worker, which also has it load the method.
                self._precisions = set(
                    self.starmap(OneProcess.precision, [(self,)] * max(1, workers))
                )
        except UsageError as error:
            raise UsageError(f"a worker {error}") from None
        except Exception as error:
            raise ClusterError(
                f"the cluster cannot run torchsure: {error}; its scheduler and workers need the "
                "same versions of Python and torchsure as this process"
            ) from error

    def precision(self) -> str:
        return ", ".join(sorted(self._precisions))

    def starmap(self, function: Callable[..., Outcome], calls: Iterable[Any]) -> Iterator[Outcome]:
        own: deque[Future[bytes]] = deque()
        try:
            for arguments in calls:
                own.append(self._send(_pack((function, arguments), self)))
                while own and len(self._sent) >= self._capacity:
                    yield self._receive(own.popleft())
            while own:
                yield self._receive(own.popleft())
        finally:
            self._sent.difference_update(own)
            for future in own:
                future.cancel()

    def each(self, function: Callable[[Item], Outcome], items: list[Item]) -> Generator[Outcome]:
        waiting = iter(items)

        def take_next() -> Outcome:
            with self._turn:
                return function(next(waiting))

        if len(items) == 1:
            yield take_next()
            return
        running: set[Future[Outcome]] = set()
        with ThreadPoolExecutor(_MOST_OPEN_TASKS) as threads:
            try:
                for left in range(len(items), 0, -1):
                    while len(running) < min(left, self._capacity, _MOST_OPEN_TASKS):
                        running.add(threads.submit(take_next))
                    done = wait(running, return_when=FIRST_COMPLETED).done.pop()
                    running.remove(done)
                    yield done.result()
            finally:  # After an interruption, each open task fails, and so removes its drafts.
                self._stopped = True
                with self._turn:
                    for future in [*self._sent]:
                        future.cancel()

    def _send(self, call: bytes) -> Future[bytes]:
        if self._stopped or self._client.status != "running":
            raise ClusterError("the connection to the scheduler was lost")
        future: Future[bytes] = self._executor.submit(self._compute, call)
        self._sent.add(future)
        return future

    def _receive(self, future: Future[bytes]) -> Any:
        self._turn.release()
        try:
            packed = future.result()
            self._capacity = _CALLS_PER_THREAD * max(1, sum(self._client.nthreads().values()))
        except CancelledError:
            raise ClusterError("the connection to the scheduler was lost") from None
        except distributed.KilledWorker:
            raise ClusterError("each worker that tried it died, perhaps out of memory") from None
        finally:
            self._turn.acquire()
            self._sent.discard(future)
        return _unpack(packed, self)


def _compute(settings: Settings, local: bool, call: bytes) -> bytes:
    """A call, on a worker."""
    process = _process(settings, local, threading.get_ident())
    function, arguments = _unpack(call, process)
    with process.computing():
        return _pack(function(*arguments), process)


@cache
def _process(settings: Settings, local: bool, thread: int) -> OneProcess:
    """One for each `thread` of a worker, since each has its own count of PyTorch's threads."""
    device = usable(settings.device)
    if local and device == torch.device("cuda"):
        device = torch.device("cuda", distributed.get_worker().name % torch.cuda.device_count())
    return OneProcess(settings._replace(device=device))


def _pack(value: object, sender: OneProcess) -> bytes:
    """Pickle `value` without devices. The receiver will stand for the `sender` and its model."""

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, part: object) -> object:
            if isinstance(part, Tensor):  # A view's own pickle would hold all of its base.
                return part.numpy(force=True)
            return "process" if part is sender else "model" if part is sender.model else None

    Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


def _unpack(packed: bytes, receiver: OneProcess) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, part: Any) -> object:
            if isinstance(part, str):
                return receiver.model if part == "model" else receiver
            tensor, device = torch.from_numpy(part), receiver.device
            return tensor.to(float64_device(device) if tensor.dtype == torch.float64 else device)

    return Unpickler(io.BytesIO(packed)).load()
