# A validation, pinned in validation.json. `make test` checks it, and `make pin` writes it.
realizations: 300
sky: {sources: 20, half_width: 1}
exposures: {count: 16}
focal_plane: {layout: [2, 2], gap: 0.05}
truth:
  response: {basis: legendre, degree: 4}
  gains: [0.98, 1.05, 0.96, 1]
fit: {degree: 4}
