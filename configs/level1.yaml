# The paper's mock-up, level 1: one detector.
#   selfcal scan level1
seed: 1
realizations: 500

sky:
  sources_per_field: 60        # on average, within one exposure

exposures:
  count: 20
  pattern: random              # random pointings and rolls
  time: 565                    # seconds

noise: {constant: 1000}        # background counts in each observation

focal_plane:
  layout: [1, 1]               # columns, rows

truth:
  response: power2+fourier2    # the paper's mock response, reconstructed

fit:
  basis: legendre
  degree: 6
