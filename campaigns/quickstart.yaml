# A small scan: how the accuracy grows with sources and exposures.
#   selfcal scan quickstart
realizations: 500              # surveys in each cell

fit: {basis: legendre, degree: 6}

# At most 1% of the focal plane may be off by more than 0.7%, in 95% of surveys.
requirement: {metric: uf_0.7, at_most: 0.01, confidence: 0.95}

store: []                      # keep the metrics only

scan:                          # every combination of these values is a cell
  sky.sources_per_field: [30, 60]
  exposures.count: [10, 20, 30]
