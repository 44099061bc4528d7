"""selfcal example."""

import json

import click

from selfcal_cli.cli import options
from selfcal_cli.errors import InputError, suggestion
from selfcal_cli.scenario import bundled


@click.command(epilog=options.example("selfcal example level3 > mine.yaml"))
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def example(*, name: str | None, as_json: bool) -> None:
    """List the bundled scenarios, or print one."""
    texts = {key: path.read_text(encoding="utf-8") for key, path in bundled.scenarios().items()}
    if name is not None and name not in texts:
        raise InputError(f"no bundled scenario is named '{name}'; {suggestion(name, texts)}")
    titles = {key: text.partition("\n")[0].lstrip("# ") for key, text in texts.items()}
    if as_json:
        rows = [
            {"name": k, "title": titles[k], "scenario": texts[k]}
            for k in texts
            if name in (None, k)
        ]
        click.echo(json.dumps({"output": None, "summary": rows}, indent=1))
    elif name:
        click.echo(texts[name], nl=False)
    else:
        width = max(map(len, titles))
        click.echo("\n".join(f"{key:{width}}  {title}" for key, title in titles.items()))
