"""The manual says what the product does."""

import glob
import io
import os
import re
import runpy
import shlex
import subprocess
import sys
import warnings
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import pytest
from click.testing import CliRunner
from helpers import ROOT, write

from selfcal_cli import limits, load_scenario
from selfcal_cli.cli.main import program
from selfcal_cli.scenario.document import flattened

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
# A word for which a shell does no more than remove its quotes or expand its stars.
WORD = r"'[^']*'|[\w./:=,*-]+"
on_each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def lines_of_words(text):
    """The words of each line that has any, without the values in a table's column `iter`."""
    lines, column = [], None
    for line in text.splitlines():
        if not line.strip():
            column = None
            continue
        words = line.split()
        if column is not None and words[column].isdigit():
            words[column] = "any"
        if "iter" in words and "chi2/Ndof" in words:
            column = words.index("iter")
        lines.append(words)
    return lines


def same_line(shown, printed):
    """Decimals may differ by one in the last digit shown. All else is exact."""
    ours, theirs = (re.split(r"(\d+\.\d+)", " ".join(words)) for words in (shown, printed))
    return ours[::2] == theirs[::2] and all(
        abs(Decimal(a) - Decimal(b)) <= Decimal(10) ** Decimal(a).as_tuple().exponent
        for a, b in zip(ours[1::2], theirs[1::2], strict=True)
    )


def shows(shown, printed):
    """Whether a page's text is what was printed. A line `...` stands for any lines."""

    def match(ours, theirs):
        if not ours:
            return not theirs
        if ours[0] == ["..."]:
            return any(match(ours[1:], theirs[n:]) for n in range(len(theirs) + 1))
        return bool(theirs) and same_line(ours[0], theirs[0]) and match(ours[1:], theirs[1:])

    return match(lines_of_words(shown), lines_of_words(printed))


def in_bash(text):
    done = subprocess.run(
        ["bash", "-ec", f"exec 2>&1\n{text}"], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def in_this_process(line):
    """A plain command is spared the imports. Any other line goes to bash."""
    plain = re.fullmatch(rf"selfcal((?: +(?:{WORD}))*)(?: +#.*)?", line)
    if not plain:
        return in_bash(line)
    words = []
    for word in re.findall(WORD, plain[1]):
        matches = sorted(glob.glob(word)) if "*" in word and word[0] != "'" else []
        words += matches or [word.strip("'")]
    with warnings.catch_warnings(record=True) as caught:  # which a user would see too
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        done = CliRunner().invoke(program, words, prog_name="selfcal", catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output + "".join(f"{warning.message}\n" for warning in caught)


def run_shell_block(text):
    lines = text.replace("\\\n", "").splitlines()
    if all(line.startswith("selfcal ") for line in lines):
        return "".join(map(in_this_process, lines))
    return in_bash(text)  # one line may change what the next does


def run_examples(page, real_blocks=0):
    """The first `real_blocks` of the page's `sh` blocks go to bash, whatever they hold."""
    printed = None  # by the block before, with stdout and stderr in the order of a terminal
    for language, text in blocks(page):
        before, printed = printed, None
        if language == "yaml":
            named = re.match(r"# (\S+\.yaml)", text)
            load_scenario(write(named[1] if named else "example.yaml", text))
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                runpy.run_path(write("example.py", text))
            printed = output.getvalue()
        elif language == "sh":
            printed = in_bash(text) if real_blocks > 0 else run_shell_block(text)
            real_blocks -= 1
        elif language == "text":
            assert before is not None, "a text block must follow the sh or python that prints it"
            assert shows(text, before), f"{page.name} shows\n{text}\nbut the output is\n{before}"
        else:
            for line in re.findall("^selfcal (.*)", text.replace("\\\n", ""), re.MULTILINE):
                name, *words = shlex.split(line.partition(" > ")[0], comments=True)
                program.commands[name].make_context(name, words)


@pytest.fixture
def _selfcal_on_path(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.usefixtures("_selfcal_on_path", "_rough_figures")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and page != TUTORIAL], ids=lambda p: p.stem
)
def test_examples_run(page):
    run_examples(page)


@pytest.mark.usefixtures("_selfcal_on_path", "_rough_figures")
def test_the_tutorial_shows_its_own_output_and_figures(tmp_path):
    run_examples(TUTORIAL, real_blocks=1)
    runpy.run_path(ROOT / "docs" / "redraw_tutorial.py")["copy_figures"](Path("report"), tmp_path)
    drawn = {f"images/{path.name}" for path in tmp_path.glob("*.png")}
    assert drawn
    assert drawn == set(re.findall(r"!\[.*?\]\((.*?)\)", TUTORIAL.read_text("utf-8")))


@pytest.mark.parametrize(
    ("old", "new", "accepted"),
    [
        ("1.009", "1.010", True),
        ("1.009", "1.011", False),
        ("1.009", "-1.009", False),
        (" 3 ", " 12 ", True),
        ("1630", "1631", False),
        ("All 9", "All 8", False),
        ("pass", "fail", False),
        ("note: a\n", "...\n", True),
        ("note: a\n", "", False),
        ("All 9 checks pass.\n", "", False),
        ("All 9 checks pass.\n", "...\nnote: a\n", False),
    ],
)
def test_shown_output_may_differ_only_a_little(old, new, accepted):
    printed = "note: a\nrows chi2/Ndof iter p\n- - - -\n1630 1.009 3 0.4\n\nAll 9 checks pass.\n"
    assert shows(printed.replace(old, new), printed) == accepted


@on_each_page
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.is_file()
        if heading:
            headings = re.findall("^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
            assert heading in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text("utf-8") for page in PAGES[1:])


def test_every_scenario_key_is_in_the_reference():
    page = (ROOT / "docs" / "scenario.md").read_text("utf-8")
    generator = runpy.run_path(ROOT / "docs" / "scenario_reference.py")
    assert page.endswith(generator["reference"]()), "run `make docs`"
    for key in flattened(load_scenario({"requirement": {}}).to_dict()):
        assert re.search(rf"^\| `{key}[`.]", page, re.MULTILINE), key


def test_the_stated_limits_are_the_real_ones():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    units = {"KiB": 2**10, "GiB": 2**30}
    stated = [
        float(n.replace(",", "")) * units.get(unit, 1)
        for n, unit in re.findall(r"\| ([\d,e+]+) ?(\w*) \|$", page, re.MULTILINE)
    ]
    assert stated == [value for name, value in vars(limits).items() if name.isupper()]
