"""Training and evaluation. Needs the extra `[train]`."""
