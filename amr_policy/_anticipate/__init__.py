"""Where the errors will be."""
