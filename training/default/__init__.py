"""Training of `features` policies, the shipped `default` among them."""
