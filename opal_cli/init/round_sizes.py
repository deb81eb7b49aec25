"""Guess a budget and a batch size that a person would have chosen."""

_ROUNDS = 5
_BUDGETS = (20, 50, 100, 150, 200, 250, 300, 400, 500)
_BATCHES = [step * 10**power for power in range(7) for step in (10, 20, 25, 30, 40, 50, 60, 80)]
_SMALL_PLATE, _PLATE, _LARGE_PLATE = 24, 96, 384


def likely_budget(rows: int, on_plates: bool, batch_size: int | None = None) -> int:
    """About a fifth of the pool, and about 500 at most.

    >>> likely_budget(1533, False), likely_budget(1533, True), likely_budget(1533, False, 80)
    (300, 288, 320)
    """
    budget = max(one for one in _BUDGETS if one <= max(rows // 5, _BUDGETS[0]))
    if on_plates and not batch_size:
        batch_size = _PLATE if rows >= 4 * _PLATE else _SMALL_PLATE
    if batch_size:
        budget = batch_size * max(round(budget / batch_size), 2)
    return min(budget, rows)


def likely_batch_size(budget: int, on_plates: bool) -> int:
    """About a fifth of the budget.

    >>> [likely_batch_size(budget, True) for budget in (48, 288, 1000, 2000)]
    [24, 96, 192, 384]
    >>> [likely_batch_size(budget, False) for budget in (5, 50, 460, 1234)]
    [5, 10, 100, 250]
    """
    fifth = budget / _ROUNDS
    if on_plates and budget >= 2 * _SMALL_PLATE:
        plate = _LARGE_PLATE if fifth >= _LARGE_PLATE else _PLATE
        plate = plate if budget >= 2 * _PLATE else _SMALL_PLATE
        return plate * max(round(fifth / plate), 1)
    return min(budget, min(_BATCHES, key=lambda size: abs(size - fifth)))
