"""What every stage uses, and knows nothing of meshes."""
