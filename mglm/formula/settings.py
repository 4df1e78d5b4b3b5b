"""What the functions that make a term take besides their column, checked."""

from collections import Counter
from itertools import pairwise
from typing import Any

from mglm.data.columns import label_of, normal
from mglm.errors import MglmError, listing, shorten
from mglm.formula.syntax import Call, constant_of, written

MOST_SPLINE_COLUMNS = 100
MOST_BANDS = 1000
_SMOOTH_COLUMNS = 20
# The names that each function's one setting may be given by. The first is shown in messages.
SETTINGS = {"C": (), "cut": ("edges",), "lump": ("min_rows",), "bs": ("df", "knots"), "s": ("k",), "group": ()}


def setting_of(call: Call) -> tuple[Call, Any]:
    """The call in its standard spelling, with the column first, and its setting."""
    function, names = call.function, SETTINGS[call.function]
    if function == "group":
        return call, _groups(call)
    given = [*call.arguments, *(value for _, value in call.keywords)]
    if function == "s" and len(given) == len(call.arguments) == 1:
        return call, _SMOOTH_COLUMNS
    by_position = function == "s" and len(call.arguments) > 1
    if len(given) != 1 + bool(names) or by_position or any(name not in names for name, _ in call.keywords):
        usual = (
            "s(x), s(x, k=20) or s(x, by=factor)" if function == "s" else f"{function}({', '.join(('x', *names[:1]))})"
        )
        raise MglmError(f"Write {usual}, not {shorten(written(call))}.")
    if not names:
        return call, None
    value = constant_of(given[1])
    if function == "bs" and (isinstance(value, list) or "knots" in dict(call.keywords)):
        knots = _increasing(value, "bs() needs a list of increasing knots, as in bs(Age, knots=[25, 60]).")
        return Call(function, (given[0],), (("knots", given[1]),)), knots
    return call if function == "s" else Call(function, tuple(given)), _checked(function, value)


def spread_of(call: Call) -> float | None:
    """The `sd` that credibility() was given."""
    if len(call.arguments) != 1 or [name for name, _ in call.keywords] not in ([], ["sd"]):
        raise MglmError(
            f"Write credibility(x), credibility(a:b) or credibility(x, sd=0.1), not {shorten(written(call))}."
        )
    if not call.keywords:
        return None
    spread: Any = constant_of(call.keywords[0][1])
    if type(spread) not in (int, float) or not 1e-100 < spread < 1e100:
        raise MglmError("credibility() needs a positive number for sd, as in sd=0.1. Leave sd out to estimate it.")
    return float(spread)


def _increasing(value: Any, refusal: str) -> tuple[float, ...]:
    numeric = isinstance(value, list) and value and all(type(edge) in (int, float) for edge in value)
    if not numeric or any(float(a) >= float(b) for a, b in pairwise(value)):
        raise MglmError(refusal)
    return tuple(map(float, value))


def _checked(function: str, value: Any) -> Any:
    whole = type(value) is int
    if function == "cut" and not (whole and 2 <= value <= MOST_BANDS):
        return _increasing(
            value,
            "cut() needs a list of increasing edges, as in cut(Age, [25, 40, 60]), or a number of bands from 2 to "
            f"{MOST_BANDS:,}, as in cut(Age, 10).",
        )
    if function == "bs" and not (whole and 3 <= value <= MOST_SPLINE_COLUMNS):
        raise MglmError(f"bs() needs a whole df from 3 to {MOST_SPLINE_COLUMNS}, as in bs(Age, 5).")
    if function == "s" and not (whole and 4 <= value <= MOST_SPLINE_COLUMNS):
        raise MglmError(f"s() needs a whole k from 4 to {MOST_SPLINE_COLUMNS}, as in s(Age, k=30).")
    if not (whole and value >= 1):
        raise MglmError("lump() needs a whole number of rows, as in lump(Region, 100).")
    return value


def _groups(call: Call) -> dict[str, str]:
    """Each listed level's group."""
    lists: dict[str, Any] = {normal(name): constant_of(items) for name, items in call.keywords}
    flat = all(isinstance(own, list) and own and not any(isinstance(x, list) for x in own) for own in lists.values())
    if len(call.arguments) != 1 or not lists or not flat:
        raise MglmError(
            "group() needs a column and a named list of levels for each group, as in "
            f"group(Region, north=['R11', 'R22']), not {shorten(written(call))}."
        )
    members = {name: dict.fromkeys(normal(label_of(x)) for x in own) for name, own in lists.items()}
    times = Counter(level for own in members.values() for level in own)
    if twice := [level for level, count in times.items() if count > 1]:
        homes = [name for name, own in members.items() if twice[0] in own]
        raise MglmError(
            f"The groups {listing(homes)} overlap: each lists {twice[0]!r}. Keep a level in one group only."
        )
    if taken := [name for name, own in members.items() if name in times and name not in own]:
        raise MglmError(f"The group {taken[0]!r} has the name of a level that is in another group. Rename it.")
    return {level: name for name, own in members.items() for level in own}
