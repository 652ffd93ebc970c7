"""Log weights, rows of numbers, and the tables that hold them.

Loops over rows take slices and count from 0. An index that might be negative stops vectorisation.
"""

import math
from random import random

import numpy as np

from numpyro_simba.paths.loops.compiler import loop
from numpyro_simba.paths.loops.records import Row, Values
from numpyro_simba.paths.tables import CERTAIN

IMPOSSIBLE = -np.inf
# A weight this far below another, in logs, is lost in their sum.
NEGLIGIBLE = 25.0


@loop
def below(log: float, high: float) -> float:
    """exp(log - high), without the time that it takes where it is 1 or 0."""
    return 1.0 if log == high else math.exp(log - high) if log - high > -700 else 0.0


@loop
def exponentiate(logs: Row) -> float:
    """Turn log weights into weights of which the largest is 1, and give the log of that one."""
    high = IMPOSSIBLE
    for log in logs:
        high = max(high, log)
    for i in range(len(logs)):
        logs[i] = math.exp(logs[i] - high) if logs[i] > high - NEGLIGIBLE else 0.0
    return high


@loop
def total(row: Row) -> float:
    result = 0.0
    for i in range(len(row)):
        result += row[i]
    return result


@loop
def accumulate(sums: Row, row: Row) -> None:
    result = 0.0
    for i in range(len(row)):
        result += row[i]
        sums[i] = result


@loop
def pick(weights: Row) -> int:
    """An index, in proportion to the weights. It is -1 if all are 0."""
    left, chosen = random() * total(weights), -1
    for i in range(len(weights)):
        if weights[i] > 0 and left >= 0:
            left, chosen = left - weights[i], i
    return chosen


@loop
def log_escape(hazard: float) -> float:
    """The log chance that no rate fires in a step."""
    return -hazard if hazard < CERTAIN / 2 else IMPOSSIBLE


@loop
def chance_per_hazard(hazard: float) -> float:
    """(1 - exp(-hazard)) / hazard. Times a move's own hazard, it is the chance of that move."""
    if hazard > 0.1:
        return (1 - math.exp(-hazard)) / hazard
    series = 1.0
    for n in range(8, 1, -1):
        series = 1 - hazard * (1 / n) * series
    return series


@loop
def fill(row: np.ndarray, value: float) -> None:
    for i in range(len(row)):
        row[i] = value


@loop
def copy(row: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(row)):
        row[i] = source[i]


@loop
def dot(one: Row, other: Row) -> float:
    result = 0.0
    for i in range(len(one)):
        result += one[i] * other[i]
    return result


@loop
def add_scaled(row: Row, other: Row, scale: float) -> None:
    for i in range(len(row)):
        row[i] += scale * other[i]


@loop
def shift(row: Row, amount: float) -> None:
    for i in range(len(row)):
        row[i] += amount


@loop
def place_of(values: Values, table: int, column: int, row: int) -> int:
    """A table's last row serves for all later ones, and its only column for all."""
    place = values.places[table]
    return place.start + column * place.stride + min(row, place.length - 1)


@loop
def at(values: Values, table: int, column: int, row: int) -> float:
    return values.flat[place_of(values, table, column, row)]


@loop
def read(row: Row, values: Values, table: int, column: int, first: int) -> None:
    """row = table, from its row `first` on. The next four take the same part of it."""
    start = place_of(values, table, column, first)
    if values.places[table].length == 1:
        fill(row, values.flat[start])
    else:
        copy(row, values.flat[start : start + len(row)])


@loop
def multiply(row: Row, values: Values, table: int, column: int, first: int) -> None:
    """row *= table."""
    start = place_of(values, table, column, first)
    factors, factor = values.flat[start:], values.flat[start]
    is_constant = values.places[table].length == 1
    for i in range(len(row)):
        row[i] *= factor if is_constant else factors[i]


@loop
def add_table(row: Row, scale: float, values: Values, table: int, column: int, first: int) -> None:
    """row += scale * table."""
    start = place_of(values, table, column, first)
    if values.places[table].length == 1:
        shift(row, scale * values.flat[start])
    else:
        add_scaled(row, values.flat[start : start + len(row)], scale)


@loop
def add_product(row: Row, other: Row, values: Values, table: int, column: int, first: int) -> None:
    """row += other * table."""
    start = place_of(values, table, column, first)
    if values.places[table].length == 1:
        add_scaled(row, other, values.flat[start])
    else:
        factors = values.flat[start : start + len(row)]
        for i in range(len(row)):
            row[i] += other[i] * factors[i]


@loop
def weigh(
    row: Row, scale: float, values: Values, gradient: Values, table: int, column: int, first: int
) -> float:
    """scale * row . table, whose derivative in the table is added to the gradient."""
    start = place_of(values, table, column, first)
    if values.places[table].length == 1:
        amount = scale * total(row)
        gradient.flat[start] += amount
        return amount * values.flat[start]
    add_scaled(gradient.flat[start : start + len(row)], row, scale)
    return scale * dot(row, values.flat[start : start + len(row)])
