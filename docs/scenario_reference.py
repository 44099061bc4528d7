"""Rewrites the table of keys in scenario.md from the schema: `make docs`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args, get_origin

from selfcal_cli.columns.roles import REFERENCES
from selfcal_cli.scenario.fields import Section
from selfcal_cli.scenario.schema import Scenario

PAGE = Path(__file__).with_name("scenario.md")
MARK = "<!-- The rest is generated from selfcal_cli/scenario/schema.py by `make docs`. -->\n"
HEAD = "| Key | Default | Meaning |\n| --- | --- | --- |\n"


def section_in(annotation: Any) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)


def rows(section: type[Section], prefix: str) -> Iterator[str]:
    filled = section.with_defaults({})
    for name, field in section.model_fields.items():
        if field.description:
            value = filled.get(name, field.default)
            value = {} if isinstance(value, Section) else value
            default = (
                "required" if field.is_required() else f"`{json.dumps(value)}`".replace('"', "")
            )
            if prefix == "table.columns." and name not in (*REFERENCES, "pixel_area"):
                default = "guessed"
            yield f"| `{prefix}{name}` | {default} | {' '.join(field.description.split())} |\n"
        if prefix and prefix != "table.columns." and (inner := section_in(field.annotation)):
            named = "NAME." * (get_origin(field.annotation) is dict)
            yield from rows(inner, f"{prefix}{name}.{named}")


def reference() -> str:
    parts = ["\n### Top level\n\n", HEAD, *rows(Scenario, "")]
    for name, field in Scenario.model_fields.items():
        if section := section_in(field.annotation):
            parts += [f"\n### {name}\n\n", HEAD, *rows(section, f"{name}.")]
    return "".join(parts)


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text("utf-8").partition(MARK)[0] + MARK + reference(), "utf-8")
