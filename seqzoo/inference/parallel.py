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

# For each client, and by id, the data that its scheduler holds for as long as they live here.
_sent: "weakref.WeakKeyDictionary[Any, dict[int, Any]]" = weakref.WeakKeyDictionary()


class Parcel:
    """A value in transit, which each worker unpacks once and then shares among its threads."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.packed,)

    def __sizeof__(self) -> int:
        return len(self.packed)

    @functools.cached_property
    def value(self) -> Any:
        """Give what was sent."""
        return pickle.loads(self.packed)


class _Packer(cloudpickle.Pickler):
    """Leaves data sets out of a task, and lists them."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.data: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Container):
            return None
        if not any(own is value for own in self.data):
            self.data.append(value)
        return next(i for i, own in enumerate(self.data) if own is value)


def submitter(client: Any, task: Callable[[Any], Any]) -> Callable[[Any], Future[Any]]:
    """Send a task, and give the function that starts it on an item."""
    packer = _Packer(packed := io.BytesIO())
    packer.dump(task)
    known = _sent.setdefault(client, {})
    for data in packer.data:
        if id(data) not in known or known[id(data)].cancelled():
            known[id(data)] = _send(client, cloudpickle.dumps(data))
            weakref.finalize(data, known.pop, id(data), None)
    parcels = [_send(client, packed.getvalue()), *(known[id(data)] for data in packer.data)]
    executor = client.get_executor(pure=False)
    return lambda item: executor.submit(_run, Parcel(cloudpickle.dumps(item)), *parcels)


def _send(client: Any, packed: bytes) -> Any:
    """Give the bytes to the scheduler. Scattered ones would be lost with their last worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(Parcel, packed, pure=False)


class _Unpacker(pickle.Unpickler):
    def __init__(self, task: Parcel, data: tuple[Parcel, ...]) -> None:
        super().__init__(io.BytesIO(task.packed))
        self.data = data

    def persistent_load(self, position: int) -> Any:
        return self.data[position].value


def _run(item: Parcel, task: Parcel, *data: Parcel) -> Any:
    # A task that is run again, after its worker died, must find its generator unused.
    return _Unpacker(task, data).load()(pickle.loads(item.packed))
