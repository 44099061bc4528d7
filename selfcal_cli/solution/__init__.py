"""A finished fit of tables: what it holds, and its file."""
