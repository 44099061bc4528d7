# Thin clouds give each exposure a smooth pattern of its own, and the detectors flicker. All the
# rows of an exposure share that noise, so the formal errors are several times too small.
#
#   selfcal validate clouds                            the jackknife's pulls
#   selfcal validate clouds --set fit.errors=formal    fails
#   selfcal plan clouds                                the exposures that it takes to average them out
realizations: 200
focal_plane: {layout: [2, 2], gap: 0.02}
sky: {sources_per_field: 100}
exposures: {count: 40}
truth:
  response: {degree: 4}
  gain_scatter: 0.02
noise:
  terms:
    clouds: {degree: 2, per: exposure, rms: 0.005}
    flicker: {within: detector, per: exposure, rms: 0.001}
fit:
  degree: 4
  zero_points: exposure
  error_floor: auto
  errors: jackknife
  normalise: mean
requirement: {metric: cad, at_most: 0.0015, confidence: 0.9}
