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
from selfcal_cli.model.terms import Places, Term

MOST = 10.0  # the largest amplification that passes
DESCRIBES = 0.8  # the share of a mode's variance from which a simple pattern describes it
OF_A_TERM = 0.1  # likewise, from which the copies of a term are to blame for it
DENSE_SIZE = 100  # parameters, up to which all the eigenvalues are computed


@dataclass(frozen=True, eq=False)
class WeakMode:
    """The mode of the response that the dithers constrain least.

    `factor` is how many times a systematic error can grow in that mode, and `direction` is the mode
    as a vector of the dense parameters.
    """

    fit: Fit
    factor: float
    direction: Floats

    @classmethod
    def of(cls, result: Fit) -> "WeakMode":
        """Return the mode of a solved fit in which a systematic error can grow most."""
        assert result.minimum
        curvature, layout = result.minimum.curvature, result.problem.layout
        normal, level = curvature.system.normal, curvature.system.common_level()
        mask = 1.0 * layout.in_response  # leaves out curves, offsets and the references' scale

        def amplified(vector: Floats) -> Floats:
            """Return C G times a vector of dense parameters, within the response's parameters."""
            vector = vector.ravel() * mask
            known_sky = normal.gram @ vector - normal.weight * level * (level @ vector)
            return np.asarray(curvature.covariance @ known_sky * mask)

        if not mask.any():
            return cls(result, 1.0, mask)
        if layout.dense <= DENSE_SIZE:
            matrix = np.transpose([amplified(v) for v in np.eye(len(mask))])
            values, vectors = np.linalg.eig(matrix)
        else:
            operator = LinearOperator((len(mask),) * 2, amplified, dtype=float)
            values, vectors = eigs(operator, 1, v0=np.cos(np.arange(len(mask))), tol=1e-2, ncv=12)
        largest = values.real.argmax()
        return cls(result, float(np.sqrt(max(values[largest].real, 1))), vectors[:, largest].real)

    def at(self, places: Places) -> Floats:
        """Return how the mode changes the response at each place, on an arbitrary scale."""
        return np.asarray(self.fit.patterns(places, self.direction[:, None])[0])

    def check(self, places: Places) -> Check:
        """Return the check "amplification", which fails if an error can grow over MOST times.

        `places` are where the sources fall. A failure's advice describes the mode over them.
        """
        if self.factor <= MOST:
            return Check("amplification", True, advice=f"the largest factor is {self.factor:.2g}")
        cause, remedy = self._cause(places)
        advice = (
            f"an error that is not noise can grow {self.factor:.0f} times in one mode, so the "
            f"stated errors may be far too small: {cause}"
        )
        size = self.fit.response_error
        return Check("amplification", False, np.nan, size, remedy, advice, automatic=False)

    def _share_of(self, term: Term) -> float:
        """Return the variance over the rows of a term's part in the mode, over the whole mode's."""
        assert self.fit.minimum
        gram, place = (
            self.fit.minimum.curvature.system.normal.gram,
            self.fit.problem.layout.place(term),
        )
        whole = self.direction * self.fit.problem.layout.in_response
        return float(whole[place] @ gram[place, place] @ whole[place] / (whole @ gram @ whole))

    def _cause(self, places: Places) -> tuple[str, Remedy]:
        """Return words on what the weak mode is and how to constrain it, and a remedy.

        The remedy is empty unless the mode is a gradient that trades against free zero points.
        """
        options, pattern = self.fit.options, self.at(places)
        width, height = np.abs(np.diff(options.frame.field_extent)[:, 0])
        x, y = places.x, places.y * (height / width)
        references = "" if options.references else ", or give reference magnitudes"

        def describes(*functions: Floats) -> bool:
            """Return whether these functions and a constant explain most of the mode's variance."""
            design = np.transpose([np.ones(len(x)), *functions])
            misfit = pattern - design @ np.linalg.lstsq(design, pattern, rcond=None)[0]
            return bool(misfit.var() < (1 - DESCRIBES) * pattern.var())

        for term in (t for t in options.terms if t.is_noise and t.recipe.needs_positions):
            if self._share_of(term) > OF_A_TERM:
                return (
                    f"the term {term.name} has a copy for each exposure, and those trade with the "
                    "flat and the rates; for clouds, the jackknife serves better than a term",
                    {f"fit.terms.{term.name}": None, "fit.errors": "jackknife"},
                )
        if describes(x, y) and options.free_zero_points:
            return (
                "a gradient trades against the zero points when exposures only shift; give the "
                f"zero points a prior of their real scatter, add rolled exposures{references}",
                {"fit.zero_point_prior": 0.01},
            )
        if describes(x, y):
            return f"the mode is a gradient; add larger offsets along it{references}", {}
        if describes(x, y, x**2 + y**2, (x**2 + y**2) ** 2):
            return (
                "the mode is radial, and the sources keep their distance from its centre. Rolls "
                f"about that point cannot constrain it: add large offsets{references}",
                {},
            )
        rows = np.maximum(np.bincount(places.detector), 1)
        if describes((np.bincount(places.detector, pattern) / rows)[places.detector]):
            return f"the mode is in the gains; add offsets of a detector or more{references}", {}
        return (
            "the sources move too little across the mode; add larger offsets in other "
            f"directions{references}",
            {},
        )
