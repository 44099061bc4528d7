# Roman WFI: which mix of exposure times measures each detector's non-linearity to 0.1%?
#   selfcal scan roman-linearity
# A curve that all the detectors share shows only where one star is seen with different counts, so
# one exposure time fails however many dithers there are. Every number is an example.
method: forecast
realizations: 50

focal_plane: {preset: roman-wfi}

sky:
  sources_per_deg2: 3000
  magnitudes: {bright: 17, faint: 20}
  bright_rate: 4000                    # counts/s at magnitude 17

exposures:
  count: 24
  half_width: 0.15 deg
  roll: 45

noise: {constant: 1500, floor: 0.002, zero_point_scatter: 0.01}

truth:
  response: {degree: 4}
  gain_scatter: 0.02
  terms:
    shared: {times: {column: model_counts, degree: 2}, rms: 0.02}
    own: {times: {column: model_counts, degree: 2}, within: detector, rms: 0.005}

fit:
  degree: 4
  zero_points: exposure
  zero_point_prior: 0.01
  error_floor: 0.002
  normalise: mean
  terms:
    linearity: {times: {column: model_counts, degree: 2}, within: detector}

scan:
  exposures.time: [[100], [100, 88], [100, 60], [100, 30], [100, 30, 10]]

requirement: {metric: cad, at_most: 0.001, confidence: 0.9}
