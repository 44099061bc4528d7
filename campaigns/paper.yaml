# The paper's whole mock-up campaign: 630 cells, 315,000 fits.
#   selfcal scan paper
realizations: 500

fit: {basis: legendre}

requirement: {metric: uf_0.7, at_most: 0.01, confidence: 0.95}

store: []                      # keep the metrics only

scan:
  level:                       # an axis of named sets of overrides
    1: {}                      # one detector
    2:                         # gaps; the gains are all 1, and are not fitted
      focal_plane.layout: [2, 2]
      focal_plane.gap: 0.05
      fit.gains: false
    3:                         # gaps and fitted gains
      focal_plane.layout: [2, 2]
      focal_plane.gap: 0.05
      truth.gains: [0.98, 1.05, 0.96, 1]
  sky.sources_per_field: [10, 20, 30, 40, 50, 60, 70]
  exposures.count: [10, 20, 30, 40, 50, 60]
  fit.degree: [4, 5, 6, 7, 8]
