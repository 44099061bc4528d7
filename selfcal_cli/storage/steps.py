"""A backend's step as a worker runs it. Workers import this, so it stays light."""

from collections.abc import Callable
from typing import Any, TypeVar

from selfcal_cli.storage.partitions import Store, Stored
from selfcal_cli.storage.stores import Folder

T = TypeVar("T")


class Own:
    """Among a step's common arguments, marks the place of one that is the partition's own."""


class Item:
    """An item of `run` or `spread`, in a wrapper that Dask does not look into."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def get(self) -> Any:
        return self._value


def tell(step: Callable[..., T], common: Stored[list[Any]], *own: Stored[Any]) -> T:
    values = (stored.get() for stored in own)
    return step(*[next(values) if argument is Own else argument for argument in common.get()])


def hand_over(folder: Folder, step: Callable[..., Any], *given: Stored[Any]) -> Stored[Any]:
    return folder.hand_over(tell(step, *given))


def keep(store: Store, step: Callable[..., Any], *given: Stored[Any]) -> tuple[Stored[Any], Any]:
    kept, told = tell(step, *given)
    return store.put(kept), told


def same(value: T) -> T:
    return value
