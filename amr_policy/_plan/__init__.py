"""From predicted errors to splits and merges."""
