"""What outlives a process: the saved state of a controller, and the log of its remeshes."""
