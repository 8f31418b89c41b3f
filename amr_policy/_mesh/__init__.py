"""A mesh and its fields as plain arrays."""
