"""Astropy's tables, and the YAML in which it describes their columns in several formats."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import yaml

from selfcal_cli.formats.table import RawTable, unmasked

SERIALIZED = "__serialized_columns__"


def raw_table(table: Any, name: str, **fields: Any) -> RawTable:
    """Times stay whole. Other objects become columns: a SkyCoord its ra and dec."""
    from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
    from astropy.time import Time, TimeDelta
    from astropy.units import Quantity

    columns, meta = {}, dict(table.meta)
    for key, column in table.columns.items():
        if isinstance(column, TimeDelta):
            column = column.to("s")
        if isinstance(column, Quantity):
            values, mask = unmasked(column)
            about = {"unit": column.unit, "description": column.info.description, "copy": False}
            column = (
                MaskedColumn(values, mask=mask, **about) if mask.any() else Column(values, **about)
            )
        if isinstance(column, Time) or (isinstance(column, Column) and not column.dtype.names):
            columns[key] = column
        else:
            parts = represent_mixins_as_columns(Table({key: column}))
            columns.update(parts.columns)
            meta[SERIALIZED] = meta.get(SERIALIZED, {}) | parts.meta.get(SERIALIZED, {})
    return RawTable(name, columns, meta=meta, **fields)


def parsed(lines: Sequence[str]) -> dict[str, Any]:
    """The description in these lines of YAML."""
    from astropy.table.meta import get_header_from_yaml

    return dict(get_header_from_yaml(without_own_tags(lines)))


def restored(
    columns: Mapping[str, Any], description: Mapping[str, Any], units: Mapping[str, str]
) -> Any:
    """The astropy table, with the units, masks, times and metadata of its description.

    `units` are those that the format itself gives.
    """
    from astropy.table import Table
    from astropy.table.serialize import _construct_mixins_from_columns

    table = Table(dict(columns), meta=dict(description.get("meta") or {}), copy=False)
    own = [{"name": name, "unit": unit} for name, unit in units.items() if unit]
    for entry in [*own, *description.get("datatype", ())]:
        for attribute in ("unit", "description", "format", "meta"):
            if entry["name"] in table.columns and attribute in entry:
                setattr(table[entry["name"]], attribute, entry[attribute])
    # Another tool may have dropped columns, and left the description as it was.
    objects = table.meta.get(SERIALIZED, {})
    table.meta[SERIALIZED] = {
        name: _copied(parts) for name, parts in objects.items() if _is_whole(parts, table.columns)
    }
    if not table.meta[SERIALIZED]:
        del table.meta[SERIALIZED]
    return _construct_mixins_from_columns(table)


def without_own_tags(lines: Sequence[str]) -> list[str]:
    """A package's own tags, such as !Camera, are dropped; what they mark stays, as plain data."""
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


def description_of(table: Any) -> list[str]:
    """The YAML for a table of plain columns."""
    from astropy.table.meta import get_yaml_from_table

    table = table[:0]
    table.meta = representable(dict(table.meta))
    return list(get_yaml_from_table(table))


def extended(lines: Sequence[str], added: Mapping[str, Any], prefix: str = "") -> list[str]:
    """The lines, each behind `prefix`, with entries for further columns and no other change."""
    texts = [line.removeprefix(prefix) for line in lines]
    starts = [n for n, text in enumerate(texts[:-1]) if text.rstrip() == "datatype:"]
    if not starts:
        return list(lines)
    end = starts[0] + 1
    indent = texts[end].partition("-")[0]
    while end < len(lines) and lines[end].startswith(prefix) and _continues(texts, end):
        end += 1
    entries = []
    for name, column in added.items():
        kind = "string" if column.dtype.kind in "SU" else column.dtype.name
        entry = {"name": name, "unit": str(getattr(column, "unit", None) or ""), "datatype": kind}
        entry = {key: value for key, value in entry.items() if value}
        flow = yaml.safe_dump(entry, default_flow_style=True, sort_keys=False, width=np.inf)
        entries.append(f"{prefix}{indent}- {flow.strip()}")
    return [*lines[:end], *entries, *lines[end:]]


def _continues(texts: Sequence[str], index: int) -> bool:
    """Whether a line still belongs to the list of columns. FITS breaks long ones with a \\."""
    return texts[index][:2] in ("", "- ", "  ") or texts[index - 1].endswith("\\")


def _is_whole(parts: Any, columns: Mapping[str, Any]) -> bool:
    if not isinstance(parts, dict):
        return True
    if not str(parts.get("__class__", "astropy.")).startswith("astropy."):
        return False  # another package's object stays as its columns
    if type(parts).__name__ == "SerializedColumn" and "name" in parts:
        return parts["name"] in columns
    return all(_is_whole(part, columns) for part in parts.values())


def _copied(parts: Any) -> Any:
    """Astropy uses a description up, and the next piece needs it again."""
    if not isinstance(parts, dict):
        return parts
    return type(parts)({key: _copied(part) for key, part in parts.items()})


def representable(value: Any) -> Any:
    """Metadata, with text in place of what YAML cannot hold."""
    from astropy.io.misc.yaml import dump

    if type(value).__name__ in ("dict", "OrderedDict"):
        return {key: representable(item) for key, item in value.items()}
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    try:
        dump(value)
    except yaml.YAMLError:
        return value.item() if isinstance(value, np.generic) else str(value)
    return value
