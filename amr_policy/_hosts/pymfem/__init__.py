"""What only a Python program needs: finding and holding its objects, and mpi4py."""
