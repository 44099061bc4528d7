# The four survey strategies of Holmes, Hogg and Rix (2012).
#   selfcal scan holmes
# Nine passes of a 0.75 degree field over 8 x 8 degrees, fitted at degree 8.
realizations: 20

focal_plane: {scale: 1350}     # arcsec per half side

sky: {sources_per_deg2: 60}

exposures:
  pattern: grid
  grid: [12, 12]
  count: 1296                  # nine passes
  half_width: 3.625 deg        # the outer fields end at +-4 degrees

# A truth that degree 8 can follow, so that the errors are the strategy's own.
truth:
  response: {basis: legendre, degree: 8}

fit: {degree: 8}

store: []

scan:
  strategy:
    A: {}                      # the same grid every time
    B: {exposures.turn: 40}    # A's pointings, rolled further each pass
    C:                         # three grids in turn
      exposures.grid: [[12, 12], [13, 11], [11, 13]]
      exposures.count: 1290
    D:                         # A, with random offsets and rolls
      exposures.jitter: 0.375 deg
      exposures.roll: 180
