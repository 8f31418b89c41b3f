"""The paper's `window` observation."""
