"""saltworks' fit of a survey with zero points: python peer.py TABLE.fits OUTPUT.npy

It runs in an environment of its own, since it needs a compiler. The model is linear in the
logarithms: a level for each source, a zero point with a prior for each frame, and a quartic.
"""

import sys

import numpy as np
from astropy.table import Table
from saltworks.linearmodels import LinearModel, RobustLinearSolver

PRIOR = 0.02

table = Table.read(sys.argv[1])
x, y, counts = (np.asarray(table[name], float) for name in ("x", "y", "counts"))
source, frame = (np.unique(table[name], return_inverse=True)[1] for name in ("source", "frame"))
surface = [x ** (total - j) * y**j for total in range(1, 5) for j in range(total + 1)]
rows, frames, sources = np.arange(len(table)), np.arange(frame.max() + 1), source.max() + 1
first = sources + len(frames)
model = LinearModel(
    np.r_[np.tile(rows, 2 + len(surface)), len(rows) + frames],
    np.r_[source, sources + frame, np.repeat(first + np.arange(14), len(rows)), sources + frames],
    np.r_[np.ones(2 * len(rows)), *surface, np.ones(len(frames))],
)
weights = np.r_[counts / np.sqrt(table["variance"]), np.full(len(frames), 1 / PRIOR)]
solver = RobustLinearSolver(model, np.r_[np.log(counts), 0 * frames], weights, verbose=0)
np.save(sys.argv[2], solver.system.solve()[sources:first])
