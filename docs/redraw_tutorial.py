"""Run the tutorial and redraw its images: python docs/redraw_tutorial.py"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
TUTORIAL = (DOCS / "tutorial.md").read_text("utf-8")


def run_tutorial(folder: Path) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    programs = {"python": [sys.executable, "-c"], "sh": ["bash", "-ec"]}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE):
        if language == "yaml":
            (folder / text.split()[1]).write_text(text, "utf-8")
        elif language in programs:
            command = [*programs[language], text]
            subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, check=True)


def copy_figures(report: Path, images: Path) -> None:
    """The tutorial's tutorial-NAME.png is the report's NAME.png."""
    for name in re.findall(r"\]\(images/tutorial-([^)]+)\)", TUTORIAL):
        shutil.copyfile(report / name, images / f"tutorial-{name}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run_tutorial(Path(scratch))
        copy_figures(Path(scratch) / "report", DOCS / "images")
