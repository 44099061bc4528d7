"""The example scenarios that ship with the package."""

from pathlib import Path

from selfcal_cli.errors import InputError, suggestion

_PACKAGE = Path(__file__).parent.parent


def scenarios() -> dict[str, Path]:
    """Their files by name. A wheel carries the folders that a checkout has at its top."""
    root = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent
    folders = (root / "campaigns", root / "configs")
    return {path.stem: path for folder in folders for path in sorted(folder.glob("*.yaml"))}


def locate(name: str | Path) -> Path:
    """A scenario's file, given as a path or a bundled name. A file of that name comes first."""
    path, bundled = Path(name), scenarios()
    if str(name) in bundled and not path.is_file():
        return bundled[str(name)]
    if not path.exists():
        raise InputError(
            f"{name}: no such file, and no bundled scenario of that name; "
            f"{suggestion(name, bundled)}"
        )
    return path
