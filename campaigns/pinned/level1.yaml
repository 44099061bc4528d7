# Level 1, pinned in level1.json. `make test` checks it, and `make pin` writes it.
realizations: 100
store: []
scan:
  fit.degree: [4, 6]
