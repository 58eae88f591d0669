"""Hand graphs to one of Dask's schedulers."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import dask
import dask.threaded

from nnlsfast._runtime.machine import available_threads, usable_memory
from nnlsfast._util import device_arrays
from nnlsfast._util.extras import require
from nnlsfast._util.progress import Progress

_SHARE_OF_MEMORY = 0.5  # the rest is for the interpreter, for Dask, and for tiles on their way in and out
_CONNECT_SECONDS = 10


class Runner:
    """`threads` and `memory` are what one process can give to tiles."""

    def __init__(self, client: Any, workers: int | None) -> None:
        self._get = client.get if client else dask.base.get_scheduler() or dask.threaded.get
        self.client: Any = getattr(self._get, "__self__", None)
        self.threads = available_threads(workers)
        memory = usable_memory()
        if self.client and not self.client.scheduler_info(n_workers=-1)["workers"]:
            self.client.submit(
                int, pure=False
            ).result()  # tiles must suit the workers, which a queue may yet have to start
        if self.client and (hosts := self.client.scheduler_info(n_workers=-1)["workers"].values()):
            self.threads = workers or min(host["nthreads"] for host in hosts)
            memory = min(host["memory_limit"] or memory for host in hosts)
        self.memory = int(_SHARE_OF_MEMORY * memory)

    def gpu(self) -> tuple[int | None, int | None]:
        """The least free memory of the GPUs that will run tiles, and the caller's GPU if there is no cluster."""
        if self.client:
            return min(free or 0 for free in self.client.run(device_arrays.free_memory).values()), None
        return device_arrays.free_memory(), device_arrays.current_gpu()

    def compute(self, graph: Any, keys: Sequence[Any], label: str | None, counted: Sequence[Any] = ()) -> list[Any]:
        """With a `label`, show the progress of `keys` and of the `counted` tasks."""
        watched = {*keys, *counted}
        done = 0
        progress = Progress(label, len(watched), True, "task") if label and keys else None

        def finished(key: Any, *_: Any) -> None:
            nonlocal done
            done += key in watched
            if progress:
                progress.update(done)

        if self.client:
            results = self._on_cluster(graph, keys, finished)
        else:
            results = self._get(graph, list(keys), num_workers=self.threads, callbacks=[(*[None] * 3, finished, None)])
        if progress:
            progress.finish(len(watched))
        return list(results)

    def _on_cluster(self, graph: Any, keys: Sequence[Any], finished: Any) -> list[Any]:
        import distributed

        futures = self.client.get(graph, list(keys), sync=False) if keys else []
        try:
            for future, _ in distributed.as_completed(futures, self.client.loop, with_results=True):
                finished(future.key)
            return self.client.gather(futures)
        finally:
            self.client.cancel(futures)


@contextlib.contextmanager
def connected(scheduler: Any, workers: int | None) -> Iterator[Runner]:
    """By default on Dask's own choice: the active client, or else threads."""
    if scheduler is None or (hasattr(scheduler, "scheduler_info") and hasattr(scheduler, "get")):
        yield Runner(scheduler, workers)
        return
    if not (isinstance(scheduler, str) or hasattr(scheduler, "scheduler_address")):
        raise TypeError(f"scheduler={scheduler!r} is not a Dask cluster: pass its address, the cluster or a Client")
    distributed = require("distributed", "dask", "a scheduler")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(f"scheduler={scheduler!r} does not answer ({error}): check its address") from error
    with client:
        yield Runner(client, workers)
