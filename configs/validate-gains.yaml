# Pull and chi2 tests with four fitted gains.
#   selfcal validate validate-gains
# One geometry, as in the paper's appendix; only the counts are drawn anew.
realizations: 990

sky:
  sources: 20
  half_width: 1                # smaller than the exposures' reach, as in the paper

exposures: {count: 16}

focal_plane: {layout: [2, 2], gap: 0.05}

truth:                         # of the fit's own form, so that the coefficients can be tested
  response: {basis: legendre, degree: 4}
  gains: [0.98, 1.05, 0.96, 1]

fit: {basis: legendre, degree: 4}
