"""Programs on top of the controller: commands, file readers, benchmarks and small solvers."""
