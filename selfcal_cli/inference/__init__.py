"""The fit: solvers, covariance, robust weighting and diagnosis."""
