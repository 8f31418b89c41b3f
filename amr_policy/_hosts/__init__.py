"""Who owns the mesh. Only a host knows MFEM."""
