"""Small real simulations, shared by the demo, the benchmark, training and evaluation."""
