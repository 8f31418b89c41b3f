"""Reading saved meshes and fields, and writing marks, scores and pictures."""
