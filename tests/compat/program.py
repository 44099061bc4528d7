"""A user's program, which calls the whole Python API and prints what it got as JSON.

    python program.py VERSION TABLE FIT SCAN

It keeps to the API of release VERSION. FIT and SCAN are result files of that release.
"""

import json
import sys
from pathlib import Path

import numpy as np
from astropy.table import Table

import selfcal_cli as sc

version, table_path, fit_path, scan_path = sys.argv[1:]
has_terms = version != "1.0.0"
has_jackknife = version not in ("1.0.0", "2.0.0")
X, Y = [-0.7, 0.3, 0.6], [0.2, 0.6, -0.9]


def plain(value):
    if isinstance(value, sc.Scenario):
        return {"to_dict": value.to_dict()}
    if isinstance(value, Table):
        return {name: value[name].tolist() for name in value.colnames}
    return str(value) if isinstance(value, Path) else value.tolist()


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def attributes(thing, **calls):
    """The results of its methods, and every other public attribute."""
    values = {name: getattr(thing, name) for name in public(thing)}
    return {name: value for name, value in values.items() if not callable(value)} | calls


def calibration(result):
    responses = {
        "arrays": result.response(X, Y),
        "scalars": result.response(0.3, 0.6),
        "named": result.response(x=X, y=Y, detector=["0", "1", "3"]),
    }
    if has_terms:
        responses["at"] = result.response(X, Y, None, at={"colour": 0.3} if result.terms else None)
    found = attributes(result, response=responses, full_covariance=result.full_covariance())
    # The wording and the choice of checks are free to improve. Their form is not.
    found["messages"] = isinstance(result.messages, tuple)
    if has_terms:
        found["checks"] = dict.fromkeys(result.checks[0], True)
    return found


def refused(call, *arguments):
    try:
        call(*arguments)
    except sc.InputError as error:
        return isinstance(error, ValueError)
    return False


small = {"sky.sources_per_field": 20, "exposures.count": 12, "fit.degree": 2}
scenario = sc.load_scenario(scenario="level3", overrides=small)
Path("own.yaml").write_text("fit: {degree: 3}")
simulated = sc.simulate(scenario=scenario, realization=2)

table = Table.read(table_path)
keys = {"focal_plane": {"layout": [2, 2]}, "fit": {"degree": 2, "zero_points": "exposure"}}
if has_terms:
    keys["fit"] |= {"terms": {"colour": {"degree": 1, "times": "colour"}}, "reserve": 0.2}
    keys["table"] = {"columns": {"reference": "V", "reference_error": "V_error"}}
else:  # with free zero points, the rates' errors are those of 1.0.0 only at a tight tolerance
    keys["fit"]["tolerance"] = 1e-9
fitted = sc.fit(table=table, scenario=sc.load_scenario(keys))
undithered = sc.fit({name: table[name][table["exposure"] == 0] for name in table.colnames})
stored, scan = sc.read_result(path=fit_path), sc.read_result(Path(scan_path))

used = {
    "__version__": isinstance(sc.__version__, str),
    "load_scenario": {
        "default": sc.load_scenario(),
        "path": sc.load_scenario(Path("own.yaml")),
        "mapping": sc.load_scenario(keys),
        "scenario": sc.load_scenario(scenario, {"seed": 2}),
    },
    "simulate": {"default": sc.simulate(), "named": simulated},
    "fit": {
        "table": calibration(sc.fit(simulated, scenario)),
        "records": sc.fit(simulated.as_array(), scenario).chi2,
        "mapping": sc.fit({name: np.array(simulated[name]) for name in simulated.colnames}).chi2,
        "failed": [undithered.status, undithered.coefficients[1:], bool(undithered.messages)],
    },
    "read_result": attributes(scan, table=scan["cells/0/fits"], array=scan["cells/0/covariance"]),
    "InputError": {
        "key": refused(sc.load_scenario, None, {"fit.degre": 2}),
        "realization": refused(sc.simulate, scenario, -1),
        "columns": refused(sc.fit, {"x": [0.0]}),
        "file": refused(sc.read_result, "absent.h5"),
        "response": refused(undithered.response, 0, 0),
    },
    "Scenario": attributes(scenario, to_dict=scenario.to_dict()),
    "Calibration": calibration(fitted),
    "ResultFile": attributes(stored, calibration=calibration(stored.calibration(index=0))),
}
if has_jackknife:  # and terms of the detector
    further = {
        "fit.errors": "jackknife",
        "fit.terms.curve": {"times": {"column": "model_counts", "log": True}},
        "fit.terms.sky": {"adds": "counts"},
    }
    used["fit"]["jackknife"] = calibration(sc.fit(table, sc.load_scenario(keys, further)))
offered = {name: [] for name in sc.__all__}
offered |= {type(thing).__name__: public(thing) for thing in (scenario, fitted, stored)}
print(json.dumps({"used": used, "offered": offered}, default=plain))
