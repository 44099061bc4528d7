"""By how much an error that is not noise can grow in the response.

Formal errors assume independent noise. With C the covariance and G the normal matrix that a known
sky would give, the root of an eigenvalue of C G is the factor for its mode. It depends on the
dithers, and not on how many rows there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from selfcal_cli.checks.check import Check, Remedy
from selfcal_cli.inference.outcome import Fit
from selfcal_cli.model.arrays import Floats
from selfcal_cli.model.terms import Places

MOST = 10.0
DESCRIBES = 0.8  # the share of a mode's variance from which a simple pattern describes it
DENSE_SIZE = 100


@dataclass(frozen=True, eq=False)
class WeakMode:
    """The direction of the dense parameters that the dithers hold least."""

    fit: Fit
    factor: float
    direction: Floats

    @classmethod
    def of(cls, result: Fit) -> "WeakMode":
        assert result.minimum
        curvature, layout = result.minimum.curvature, result.problem.layout
        normal, level = curvature.system.normal, curvature.system.common_level()
        own = 1.0 * layout.in_response

        def amplified(vector: Floats) -> Floats:
            vector = vector.ravel() * own
            known_sky = normal.gram @ vector - normal.weight * level * (level @ vector)
            return np.asarray(curvature.covariance @ known_sky * own)

        if not own.any():
            return cls(result, 1.0, own)
        if layout.dense <= DENSE_SIZE:
            values, vectors = np.linalg.eig(np.transpose([amplified(v) for v in np.eye(len(own))]))
        else:
            operator = LinearOperator((len(own),) * 2, amplified, dtype=float)
            values, vectors = eigs(operator, 1, v0=np.cos(np.arange(len(own))), tol=1e-2, ncv=12)
        largest = values.real.argmax()
        return cls(result, float(np.sqrt(max(values[largest].real, 1))), vectors[:, largest].real)

    def at(self, places: Places) -> Floats:
        """Its pattern, on no particular scale."""
        return np.asarray(self.fit.patterns(places, self.direction[:, None])[0])

    def check(self, places: Places) -> Check:
        """`places` are where sources fall."""
        if self.factor <= MOST:
            return Check("amplification", True, advice=f"the largest factor is {self.factor:.2g}")
        what, remedy = self._cause(places)
        advice = (
            f"an error that is not noise can grow {self.factor:.0f} times in one mode, so the "
            f"stated errors may be far too small: {what}"
        )
        size = self.fit.response_error
        return Check("amplification", False, np.nan, size, remedy, advice, automatic=False)

    def _cause(self, places: Places) -> tuple[str, Remedy]:
        options, pattern = self.fit.options, self.at(places)
        width, height = np.abs(np.diff(options.frame.field_extent)[:, 0])
        x, y = places.x, places.y * (height / width)
        references = "" if options.references else ", or give reference magnitudes"

        def describes(*functions: Floats) -> bool:
            design = np.transpose([np.ones(len(x)), *functions])
            left = pattern - design @ np.linalg.lstsq(design, pattern, rcond=None)[0]
            return bool(left.var() < (1 - DESCRIBES) * pattern.var())

        if describes(x, y) and options.free_zero_points:
            return (
                "a gradient trades against the zero points when exposures only shift; give the "
                f"zero points a prior of their real scatter, add rolled exposures{references}",
                {"fit.zero_point_prior": 0.01},
            )
        if describes(x, y):
            return f"it is a gradient, which takes larger offsets along it{references}", {}
        if describes(x, y, x**2 + y**2, (x**2 + y**2) ** 2):
            return (
                "it is radial, and the sources keep their distance from its centre. Rolls about "
                f"that point cannot hold it: add large offsets{references}",
                {},
            )
        rows = np.maximum(np.bincount(places.detector), 1)
        if describes((np.bincount(places.detector, pattern) / rows)[places.detector]):
            return f"it is in the gains; add offsets of a detector or more{references}", {}
        return (
            "the sources move too little across it; add larger offsets in other "
            f"directions{references}",
            {},
        )
