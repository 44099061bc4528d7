# Pull and chi2 tests of the Fourier basis.
#   selfcal validate validate-fourier
# One geometry, as in the paper's appendix; only the counts are drawn anew.
realizations: 990

sky:
  sources: 20
  half_width: 1                # smaller than the exposures' reach, as in the paper

exposures: {count: 16}

truth:                         # of the fit's own form, so that the coefficients can be tested
  response: {basis: fourier, degree: 2}

fit: {basis: fourier, degree: 2}
