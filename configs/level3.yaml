# The paper's mock-up, level 3: four detectors with gaps and fitted gains.
#   selfcal scan level3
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
  layout: [2, 2]               # columns, rows
  gap: 0.05                    # as a fraction of the side

truth:
  response: power2+fourier2    # the paper's mock response, reconstructed
  gains: [0.98, 1.05, 0.96, 1] # in reading order, top left first

fit:
  basis: legendre
  degree: 6
  gains: true
