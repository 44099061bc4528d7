"""The YAML in which astropy describes a table's columns, in ECSV, FITS, HDF5 and Parquet."""

import json
import re
import textwrap
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from selfcal_cli.formats import astropy_private

SERIALIZED = "__serialized_columns__"  # the key of the objects that are stored as several columns


def parse(lines: Sequence[str]) -> dict[str, Any]:
    """Read the description in these lines of YAML."""
    from astropy.table.meta import get_header_from_yaml

    return dict(get_header_from_yaml(without_foreign_tags(lines)))


def described_table(
    columns: Mapping[str, Any], description: Mapping[str, Any], units: Mapping[str, str]
) -> Any:
    """Make an astropy table with the units, masks, times and metadata of its description.

    `units` are those that the format itself gives. The description overrules them.
    """
    from astropy.table import Table

    table = Table(dict(columns), meta=dict(description.get("meta") or {}), copy=False)
    entries = [{"name": name, "unit": unit} for name, unit in units.items() if unit]
    for entry in [*entries, *description.get("datatype", ())]:
        for attribute in ("unit", "description", "format", "meta"):
            if entry["name"] in table.columns and attribute in entry:
                setattr(table[entry["name"]], attribute, entry[attribute])
    # Astropy uses a description up, and the next piece needs it again: so it gets a copy.
    table.meta[SERIALIZED] = {
        name: _copied(parts)
        for name, parts in table.meta.get(SERIALIZED, {}).items()
        if _can_be_rebuilt(parts, table.columns)
    }
    if not table.meta[SERIALIZED]:
        del table.meta[SERIALIZED]
    return astropy_private.rebuild_objects(table)


def _can_be_rebuilt(parts: Any, columns: Mapping[str, Any]) -> bool:
    """An object must be astropy's own, and no other tool may have dropped one of its columns."""
    from astropy.table import SerializedColumn

    if not isinstance(parts, dict):
        return True
    if not str(parts.get("__class__", "astropy.")).startswith("astropy."):
        return False
    if isinstance(parts, SerializedColumn) and "name" in parts:
        return parts["name"] in columns
    return all(_can_be_rebuilt(part, columns) for part in parts.values())


def _copied(parts: Any) -> Any:
    if not isinstance(parts, dict):
        return parts
    return type(parts)({key: _copied(part) for key, part in parts.items()})


def without_foreign_tags(lines: Sequence[str]) -> list[str]:
    """Drop the tags that only another package knows, such as !Camera. What they mark stays."""
    text = "\n".join(lines)
    if not re.search(r"!(?!!omap|astropy\.)", text):
        return list(lines)
    from astropy.io.misc.yaml import AstropyLoader

    for token in reversed(list(yaml.scan(text))):
        if isinstance(token, yaml.TagToken):
            handle, suffix = token.value
            tag = ("tag:yaml.org,2002:" if handle == "!!" else handle or "") + suffix
            prefixes = tuple(AstropyLoader.yaml_multi_constructors)
            if tag not in AstropyLoader.yaml_constructors and not tag.startswith(prefixes):
                text = text[: token.start_mark.index] + text[token.end_mark.index :]
    return text.split("\n")


def describe(table: Any) -> list[str]:
    """Write the YAML for a table of plain columns."""
    from astropy.table.meta import get_yaml_from_table

    table = table[:0]
    table.meta = representable(dict(table.meta))
    return list(get_yaml_from_table(table))


def representable(value: Any) -> Any:
    """Put text in place of the metadata that YAML cannot hold."""
    from astropy.io.misc.yaml import dump

    if type(value) in (dict, OrderedDict):  # astropy's own subclasses have tags to keep
        return {key: representable(item) for key, item in value.items()}
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    try:
        dump(value)
    except yaml.YAMLError:
        return value.item() if isinstance(value, np.generic) else str(value)
    return value


def nodes(lines: Sequence[str]) -> Any:
    """Parse the YAML without building its objects, whose tags may be anyone's."""
    return yaml.compose(textwrap.dedent("\n".join(lines)), yaml.SafeLoader)


def with_columns(lines: Sequence[str], added: Mapping[str, Any]) -> list[str]:
    """Add entries for further columns. All else keeps its value and its tags, in any layout."""
    document = nodes(lines)
    for key, entries in document.value:
        if key.value == "datatype":
            for name, column in added.items():
                entries.value.append(yaml.compose(_entry(name, column), yaml.SafeLoader))
    is_unicode = not all(line.isascii() for line in lines)
    return str(yaml.serialize(document, width=2**30, allow_unicode=is_unicode)).splitlines()


def _entry(name: str, column: Any) -> str:
    entry = {"name": name, "unit": str(getattr(column, "unit", None) or "")}
    entry["datatype"] = "string" if column.dtype.kind in "SU" else column.dtype.name
    if column.ndim > 1 or column.dtype.kind == "O":
        shape = json.dumps(column.shape[1:] or [None], separators=(",", ":"))
        entry |= {"datatype": "string", "subtype": f"float64{shape}"}
    entry = {key: value for key, value in entry.items() if value}
    return yaml.safe_dump(entry, default_flow_style=True, sort_keys=False)
