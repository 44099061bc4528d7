# Level 3, pinned in level3.json. `make test` checks it, and `make pin` writes it.
realizations: 100
focal_plane: {layout: [2, 2], gap: 0.05}
truth: {gains: [0.98, 1.05, 0.96, 1]}
store: []
scan:
  fit.degree: [4, 6]
