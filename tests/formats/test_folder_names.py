"""Which names in a folder are passed over."""

from pathlib import Path

import pytest
from helpers import save, write
from numpy.testing import assert_allclose
from table_samples import fit, frames, survey

from selfcal_cli.formats.folders import tables_in


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band=V.md", "night.log", "run.py", "README_first", "2026.JSON"])
def test_a_folder_is_read_whatever_its_suffix(name):
    table = survey()
    for number, rows in enumerate(frames(table)):
        folder = Path("data", name if number % 2 else "band=B")
        folder.mkdir(parents=True, exist_ok=True)
        save(rows, folder / f"{number}.csv")
        write(folder / "notes.md", "clear")
    assert sorted(path.stem for path in tables_in([Path("data")])) == list("012345")
    assert_allclose(fit("data")[0], fit(save(table))[0], atol=1e-9)


def test_hidden_folders_and_backups_are_not():
    for name in (".git", "_temporary", "night~", "night"):
        Path(name).mkdir()
        write(f"{name}/a.csv", "")
    assert tables_in([Path()]) == [Path("night/a.csv")]
