"""How a worker runs a step on one partition. Workers import this, so it stays light."""

from collections.abc import Callable
from typing import Any, TypeVar

from selfcal_cli.storage.partitions import Store, Stored

T = TypeVar("T")


class Placeholder:
    """Among a step's shared arguments, marks the place of one that differs by partition."""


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
