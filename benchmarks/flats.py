"""The benchmarks of Roman's reference flats, at their real size."""

from pathlib import Path

import numpy as np
from measure import Cost, command, report

import selfcal_cli as sc

SIDE = 4088
NAMES = [f"WFI{n:02}" for n in range(1, 19)]


def write_reference(path: Path, **images: np.ndarray) -> None:
    """A Roman reference file of the detector that the path names."""
    import asdf  # an extra, which the other benchmarks do without

    path.parent.mkdir(exist_ok=True)
    meta = {"instrument": {"detector": path.stem, "optical_element": "F158"}}
    asdf.AsdfFile({"roman": {"meta": meta, **images}}).write_to(path)


def report_cost(what: str, cost: Cost, at_most: float) -> None:
    report(f"{what}, s", cost.seconds, at_most=at_most)
    report(f"{what}, CPU s", cost.cpu_seconds)
    report(f"{what}, GB", cost.gigabytes, at_most=2)


def reference_flats(folder: Path) -> None:
    """Flats of 4088 x 4088 with their errors, from a fit with a term in each detector."""
    scenario = sc.load_scenario("roman-lflat", {"table.frame": "mission", "exposures.count": 32})
    table = sc.simulate(scenario)
    sc.calibrate(table, scenario).write(smooth := folder / "smooth.h5")
    flat = np.random.default_rng(0).normal(1, 0.01, (SIDE, SIDE)).astype("f4")
    for name in NAMES:
        images = {"data": flat, "err": flat / 1000, "dq": np.zeros(flat.shape, "u4")}
        write_reference(folder / "old" / f"{name}.asdf", **images)
    # The old flats serve as a map too, so that the response differs in every pixel.
    keys = {"table.maps.old": str(folder / "old" / "{detector}.asdf")}
    keys["fit.terms.residual.times"] = "old"
    sc.calibrate(table, sc.load_scenario(scenario, keys)).write(sharp := folder / "sharp.h5")
    for result, about in ((smooth, ""), (sharp, " with a map")):
        line = ("export", result, "flat", "--force", "-o", folder / "new", "--multiply")
        report_cost(f"one ASDF flat{about}", command(*line, folder / "old" / "WFI03.asdf"), 10)
        report_cost(f"all 18{about}", command(*line, folder / "old"), 60)
    own = command("export", smooth, "flat", "--mission-pixels", "-o", folder / "flat.fits")
    report_cost("--mission-pixels", own, 60)
