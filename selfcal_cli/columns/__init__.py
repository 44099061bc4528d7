"""What a table's columns mean: names, guesses, units and expressions."""
