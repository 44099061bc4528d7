"""How a worker runs a step on one partition. Workers import this, so it stays light."""

from collections.abc import Callable
from typing import Any, TypeVar

from selfcal_cli.storage.partitions import Store, Stored

T = TypeVar("T")


class Placeholder:
    """Among a step's shared arguments, marks the place of one that differs by partition."""


class Item:
    """An item of `Backend.run` or `Backend.partition`, wrapped so that Dask does not look in it."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def get(self) -> Any:
        return self._value


def run_step(step: Callable[..., T], shared: Stored[list[Any]], *handles: Stored[Any]) -> T:
    """Call the step with the shared arguments, and the handles' values for their placeholders."""
    values = (handle.get() for handle in handles)
    arguments = [next(values) if value is Placeholder else value for value in shared.get()]
    return step(*arguments)


def run_step_and_store(
    store: Store, step: Callable[..., Any], shared: Stored[list[Any]], *handles: Stored[Any]
) -> tuple[Stored[Any], Any]:
    """For a step with two results: a handle to the first, and the second itself."""
    kept, answer = run_step(step, shared, *handles)
    return store.put(kept), answer


def unchanged(value: T) -> T:
    return value
