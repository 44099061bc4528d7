"""The stages of a long job, by a clock that the test moves."""

import sys

import pytest
import tqdm.std

from selfcal_cli import progress


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

    clock = Clock()
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(tqdm.std, "time", clock.monotonic)
    return clock


def work(clock, seconds, *, quiet=False):
    with progress.stages(quiet=quiet) as stage:
        for done in range(1, 11):
            clock.now += seconds / 20
            stage("reading", done, 10)
        for number in range(1, 11):
            clock.now += seconds / 20
            stage(f"fitting, round {number}")


@pytest.mark.parametrize("terminal", [False, True])
def test_a_short_or_quiet_job_is_silent(clock, capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    work(clock, 1.9)
    work(clock, 100, quiet=True)
    assert not capsys.readouterr().err


def test_a_log_gets_ever_fewer_lines(clock, capsys):
    work(clock, 20)
    assert capsys.readouterr().err == "reading, 20%\nreading, 60%\nfitting, round 4\n"


def test_a_terminal_gets_a_bar_and_a_status_line(clock, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work(clock, 20)
    shown = capsys.readouterr().err
    assert " 50%|" in shown
    assert "\rfitting, round 3" in shown
    assert "\n" not in shown
