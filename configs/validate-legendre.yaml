# Pull and chi2 tests of the Legendre basis.
#   selfcal validate validate-legendre
# One geometry, as in the paper's appendix; only the counts are drawn anew.
realizations: 990

sky:
  sources: 20
  half_width: 1                # smaller than the exposures' reach, as in the paper

exposures: {count: 16}

truth:                         # of the fit's own form, so that the coefficients can be tested
  response: {basis: legendre, degree: 4}

fit: {basis: legendre, degree: 4}
