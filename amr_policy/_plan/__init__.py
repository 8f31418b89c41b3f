"""The table of moves, and the choice from it. All of it works on arrays, with no host."""
