"""From a snapshot to predicted errors."""
