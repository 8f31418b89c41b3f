"""The chooser and the table of moves, on arrays alone."""

import itertools

import numpy as np
import pytest

from amr_policy._estimate.errors import ErrorModel
from amr_policy._plan.balance import Goal, balance
from amr_policy._plan.choice import choose
from amr_policy._plan.merges import merges
from amr_policy._plan.moves import LATER, MERGE, SPLIT, Moves, Totals
from amr_policy._plan.splits import Ways, single_splits, splits
from amr_policy._support.team import ALONE


def quads(error, room=np.inf):
    """One split leaves a sixteenth of an element's error."""
    model = ErrorModel.from_indicator(np.array(error, float), 4)
    ways = Ways.isotropic(model, np.broadcast_to(room, len(error)).astype(float), 2)
    return ways, Totals(len(error), sum(error), ways.withheld(), 3)


def test_the_rows_of_one_element_are_its_levels():
    moves = splits(*quads([256.0], room=3))
    assert moves.kind.tolist() == [SPLIT, LATER, LATER]
    assert moves.cost.tolist() == [3, 12, 48]
    assert moves.gain == pytest.approx([240, 15, 15 / 16])


def test_negligible_levels_share_a_row_and_lose_nothing():
    moves = splits(*quads([1.0], room=10))
    assert len(moves.gain) < 10
    assert moves.cost.sum() == 4**10 - 1
    assert moves.gain.sum() == pytest.approx(1 - 16.0**-10, rel=1e-13)


def test_k_takes_the_best_that_have_room_and_says_why_not_more():
    ways, now = quads([1, 9, 5, 7], room=[1, 0, 1, 1])
    plan = choose(single_splits(ways), now, Goal(k=2))
    assert (plan.elements.tolist(), plan.reason) == ([3, 2], "marked")
    assert choose(single_splits(ways), now, Goal(k=4)).reason == "max_depth"
    plan = choose(single_splits(ways), now, Goal(budget=9, k=2))
    assert (plan.elements.tolist(), plan.reason) == ([3], "budget")


def test_a_budget_is_kept_for_the_later_levels_of_a_sharp_feature():
    ways, now = quads([1e6, 1, 1, 1])
    assert choose(splits(ways, now), now, Goal(4 + 15)).elements.tolist() == [0]
    ways, now = quads([1e6, 1, 1, 1], room=1)
    assert choose(splits(ways, now), now, Goal(4 + 15)).count == 4


@pytest.mark.parametrize("seed", range(3))
def test_the_balance_is_the_optimum_that_a_search_of_all_meshes_finds(seed):
    error = np.exp(np.random.default_rng(seed).uniform(0, 12, 5))
    levels = np.array(list(itertools.product(range(4), repeat=5)))
    sizes, errors = (4.0**levels).sum(axis=1), (error * 16.0**-levels).sum(axis=1)
    best = np.argmin(errors + np.median(error) / 100 * sizes)
    ways, now = quads(error, room=3)
    met = balance(splits(ways, now), now, Goal(sizes[best]), ALONE)
    assert met.error == pytest.approx(errors[best], rel=0.02)
    assert met.least_error == pytest.approx(errors.min())


def test_a_tolerance_stops_when_it_is_met_or_out_of_reach():
    ways, now = quads([1, 1, 100])
    assert choose(splits(ways, now), now, Goal(tolerance=10)).elements.tolist() == [2]
    assert choose(splits(ways, now), now, Goal(tolerance=200)).reason == "tolerance"
    ways, now = quads([1e-3, 1e-3, 100], room=[5, 5, 0])
    assert choose(splits(ways, now), now, Goal(tolerance=10)).reason == "max_depth"


@pytest.mark.parametrize(("loss", "merged"), [(1.0, [0]), (80.0, [])])
def test_a_merge_pays_for_a_split_only_if_it_is_clearly_cheaper(loss, merged):
    ways, now = quads([loss / 60] * 4 + [100], room=1)
    family = ErrorModel.from_indicator(np.array([loss / 15]), 4)
    moves = splits(ways, now) + merges(np.array([0]), np.array([4]), family, np.array([1.0]))
    plan = choose(moves, now, Goal(5, demand=1.0))
    assert (plan.elements.tolist(), plan.kinds.tolist()) == (merged, [MERGE] * len(merged))


def test_axes_of_like_gain_are_halved_together():
    model = ErrorModel.from_indicator(np.array([[100.0, 1e-3, 10], [90, 100, 1e-3]]), 4)
    ways = Ways.by_axis(model, np.ones((2, 3)), np.zeros(3, bool))
    plan = choose(single_splits(ways), Totals(3, model.error.sum(), 0, 1), Goal(k=3))
    assert dict(zip(plan.elements.tolist(), plan.kinds.tolist(), strict=True)) == {0: 3, 1: 2, 2: 1}


def test_a_kind_that_the_chooser_has_never_seen_is_chosen_by_its_price():
    ways, now = quads([16.0, 32.0], room=1)
    columns = [0], np.array([16], np.int8), [True], [14.0], [1.0], [14.0]
    moves = single_splits(ways, left_out=np.array([True, False])) + Moves(*map(np.array, columns))
    plan = choose(moves, Totals(now.size, now.error, 0, 1), Goal(now.size + 1))
    assert (plan.elements.tolist(), plan.kinds.tolist()) == ([0], [16])
