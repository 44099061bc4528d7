"""Bounds on the input, set well above real use. docs/limits.md states them for users."""

SCENARIO_BYTES = 256 * 1024
SCENARIO_DEPTH = 16
SCENARIO_VALUES = 20_000  # counted after aliases are expanded
DEGREE = 20
POWER_DEGREE = 12  # beyond it the monomials are too alike for double precision
DETECTORS = 256
CELLS = 2_000
REALIZATIONS = 1_000_000
FITS = 100_000_000  # cells x realizations
EXPOSURES = 1_000_000
ZERO_POINTS = 1_000_000
TERMS = 32
PARAMETERS = 20_000  # of the response: their normal matrix is dense
COUPLINGS = 200_000_000  # zero points x those parameters
JACKKNIFE_GROUPS = 200
NOISE_COEFFICIENTS = 10_000_000  # of one term of the simulated noise
GROUPS = 1_000  # separate fits of one table, by `fit.by`
SURVEY_BYTES = 4 * 2**30
COUNTS = 1e15  # expected in one simulated observation
FULL_COVARIANCE_SIZE = 10_000
FLAT_PIXELS = 4_096  # along a side
SHARDS = 1_000  # the default array size of both Slurm and LSF
