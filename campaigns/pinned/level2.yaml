# Level 2, pinned in level2.json. `make test` checks it, and `make pin` writes it.
realizations: 100
focal_plane: {layout: [2, 2], gap: 0.05}
fit: {gains: false}
store: []
scan:
  fit.degree: [4, 6]
