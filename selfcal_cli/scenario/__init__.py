"""The typed schema, its YAML loader, and the objects that a scenario describes."""
