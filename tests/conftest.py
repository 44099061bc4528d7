import compileall
import gc
import os
from pathlib import Path

# The tests run side by side, so each takes one core unless it asks for more.
os.environ.update(OPENBLAS_NUM_THREADS="1", LOKY_MAX_CPU_COUNT="1")

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("helpers")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

TESTS = Path(__file__).parent
# Folders and files whose tests are all `slow`: they start processes, draw reports, or make hundreds
# of fits. They run in this order. Elsewhere, mark a test that takes over a second, unless
# `make quick` would be blind without it.
SLOW = (
    "cli/test_docs.py",
    "workers/",
    "catalogue/test_partitions.py",
    "campaign/",
    "calibration/test_real_data.py",
    "checks/",
    "deliverables/",
    "inference/test_learned_scatter.py",
    "inference/test_jackknife.py",
    "report/",
    "results/",
    "calibration/test_odd_exposures.py",
    "inference/test_start.py",
    "inference/test_robust.py",
    "analysis/test_compare.py",
    "storage/test_disk.py",
    "cli/test_broken_pyarrow.py",
    "cli/test_encodings.py",
)


def pytest_configure(config):
    # Most objects are modules and tests, which live to the end: search for garbage less often.
    gc.set_threshold(50_000, 10, 10)
    # Where Python is told to write no bytecode, each subprocess would compile the package anew.
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(TESTS.parent / "selfcal_cli", quiet=2)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.relative_to(TESTS).as_posix().startswith(SLOW):
            item.add_marker("slow")
    items.sort(key=_turn)


def pytest_collection_finish():
    gc.freeze()


def _turn(item):
    """The long tests go first, so that no process is left alone with one at the end."""
    path = item.path.relative_to(TESTS).as_posix()
    if item.get_closest_marker("slow"):
        return next((n for n, start in enumerate(SLOW) if path.startswith(start)), len(SLOW))
    return len(SLOW) + 1


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def _rough_figures(monkeypatch):
    """For tests that look at no pixel: each figure is drawn, but small and without a layout."""
    from matplotlib.figure import Figure

    savefig = Figure.savefig

    def roughly(figure, *arguments, **options):
        figure.set_layout_engine(None)  # "none" would still draw it twice
        for ax in figure.axes:  # placing these by their neighbours would measure every tick again
            ax.xaxis.set_label_coords(0.5, 0)
            ax.yaxis.set_label_coords(0, 0.5)
            ax.set_title(ax.get_title(), y=1)
        savefig(figure, *arguments, **options | {"dpi": 30})

    monkeypatch.setattr(Figure, "savefig", roughly)
