"""The table of moves: all that could be done to the mesh, with what it gains and costs."""

from dataclasses import dataclass, fields

import numpy as np

# The kinds of move are bits, so that those made on one element in one pass add up. Halvings along
# the axes x, y and z are 1, 2 and 4, as in mfem::Refinement.
SPLIT, MERGE = 7, 8
RAISE, LOWER = 16, 32  # the order, by one: of the element, its children or its parent
LATER = 0  # it can only follow another move, so it sets the price but is not made in this pass


@dataclass(frozen=True)
class Moves:
    """A row for each move on this rank. A merge is listed under its family's first element."""

    element: np.ndarray
    kind: np.ndarray
    first: np.ndarray  # whether it needs no other move before it or beside it
    gain: np.ndarray  # the error that it removes; negative for a merge
    cost: np.ndarray  # the elements or dofs that it adds; negative for a merge
    price: np.ndarray  # gain / cost, but no better than that of a move which it needs

    def __add__(self, other: "Moves") -> "Moves":
        names = (column.name for column in fields(self))
        return Moves(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))


@dataclass(frozen=True)
class Totals:
    """The mesh as it is, over all ranks, in the units of the table."""

    size: float
    error: float
    withheld: float  # the gain of the splits that max_depth forbids
    grain: float  # the least that one move adds
