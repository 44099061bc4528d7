"""Users' tables: `fitting` makes a solution from them, and `applying` puts it to use."""
