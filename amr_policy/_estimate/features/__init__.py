"""The `features` observation, which `default` uses."""
