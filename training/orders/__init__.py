"""The network for `max_order`: its problems, its teacher and its training."""
