"""A scenario as the user wrote it: nested mappings, addressed by dotted keys."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from selfcal_cli import limits
from selfcal_cli.errors import InputError, brief
from selfcal_cli.files import matching_files

Document = dict[str, Any]


def assigned(document: Document, key: str, value: Any) -> Document:
    """A copy with `key` set. A number in the key indexes a list."""
    path = key.split(".")
    if not all(path) or len(path) > limits.SCENARIO_DEPTH:
        raise InputError(f"{brief(key)} is not a key; write one such as exposures.count")

    def within(node: Any, path: list[str]) -> Any:
        if not path:
            return value
        head, *rest = path
        if isinstance(node, list) and head in map(str, range(len(node))):
            return [within(item, rest) if str(n) == head else item for n, item in enumerate(node)]
        node = node if isinstance(node, dict) else {}
        return node | {head: within(node.get(head), rest)}

    return dict(within(document, path))


def flattened(node: Mapping[Any, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves by dotted key. Lists and empty mappings are leaves."""
    leaves: dict[str, Any] = {}
    for key, value in node.items():
        if isinstance(value, Mapping) and value:
            leaves |= flattened(value, f"{prefix}{key}.")
        else:
            leaves[f"{prefix}{key}"] = value
    return leaves


def differences(old: Document, new: Document) -> list[str]:
    """'key (old -> new)' for every key that differs."""
    before, after = flattened(old), flattened(new)
    return [
        f"{key} ({brief(before.get(key), 30)} -> {brief(after.get(key), 30)})"
        for key in before | after
        if before.get(key) != after.get(key)
    ]


def overlap(first: str, second: str) -> bool:
    """Whether two dotted keys are the same, or one contains the other."""
    return f"{first}.".startswith(f"{second}.") or f"{second}.".startswith(f"{first}.")


def files_of(document: Document) -> list[str]:
    """Every path that the document names."""
    found: dict[str, str] = {}
    with_files(document, lambda file: found.setdefault(file, file))
    return [str(path) for file in found for path in matching_files(file).values()]


def with_files(node: Any, change: Callable[[str], str], key: str = "") -> Any:
    """A copy in which `change` has replaced every path: the text under any key `file`, or
    a map's.
    """
    if isinstance(node, dict):
        return {name: with_files(value, change, f"{key}.{name}") for name, value in node.items()}
    if isinstance(node, list):
        return [with_files(value, change, key) for value in node]
    if isinstance(node, str) and re.search(r"(^|\.)table\.maps\.[^.]+$", key):
        return {"file": change(node)}
    return change(node) if isinstance(node, str) and key.rpartition(".")[2] == "file" else node
