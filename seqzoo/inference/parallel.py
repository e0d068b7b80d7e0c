"""Run tasks on a Dask cluster, sending each data set to each worker once."""

import functools
import io
import pickle
import warnings
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import cloudpickle

from seqzoo.data.container import Container
from seqzoo.settings import own_settings

# For each client, and by id, the data that its scheduler holds for as long as they live here.
_sent: "weakref.WeakKeyDictionary[Any, dict[int, Any]]" = weakref.WeakKeyDictionary()


class Pickled:
    """A pickled value, which each worker loads once and then shares among its threads."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        return Pickled, (self.payload,)

    def __sizeof__(self) -> int:
        return len(self.payload)

    @functools.cached_property
    def value(self) -> Any:
        """Give what was sent."""
        return pickle.loads(self.payload)


class _TaskPickler(cloudpickle.Pickler):
    """Leaves data sets out of a task, and lists them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.data: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Container):
            return None
        for position, container in enumerate(self.data):
            if container is value:
                return position
        self.data.append(value)
        return len(self.data) - 1


def submitter(client: Any, task: Callable[[Any], Any]) -> Callable[[Any], Future[Any]]:
    """Send a task, and give the function that submits an item to it."""
    buffer = io.BytesIO()
    pickler = _TaskPickler(buffer)
    pickler.dump(task)
    sent = _sent.setdefault(client, {})
    for data in pickler.data:
        if id(data) not in sent or sent[id(data)].cancelled():
            sent[id(data)] = _send(client, cloudpickle.dumps(data))
            weakref.finalize(data, sent.pop, id(data), None)
    remote_task = _send(client, buffer.getvalue())
    remote_data = [sent[id(data)] for data in pickler.data]
    executor = client.get_executor(pure=False)

    def submit(item: Any) -> Future[Any]:
        return executor.submit(_run, Pickled(cloudpickle.dumps(item)), remote_task, *remote_data)

    return submit


def _send(client: Any, payload: bytes) -> Any:
    """Give the bytes to the scheduler. Scattered ones would be lost with their last worker."""
    with own_settings, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(Pickled, payload, pure=False)


class _TaskUnpickler(pickle.Unpickler):
    """Puts the data sets back into a task."""

    def __init__(self, task: Pickled, data: tuple[Pickled, ...]) -> None:
        super().__init__(io.BytesIO(task.payload))
        self.data = data

    def persistent_load(self, position: int) -> Any:
        return self.data[position].value


def _run(item: Pickled, task: Pickled, *data: Pickled) -> Any:
    # A task that is run again, after its worker died, must find its generator unused.
    function = _TaskUnpickler(task, data).load()
    return function(pickle.loads(item.payload))
