"""Reads and checks the setting of a term: what its function takes besides the column, as the 5 in bs(Age, 5)."""

from collections import Counter
from itertools import pairwise
from typing import Any, TypeAlias

from mglm.data.columns import label_of, normalise_unicode
from mglm.errors import MglmError, listing, shorten
from mglm.formula.syntax import Call, constant_of, node_text

# A count (of bands, rows or basis functions), increasing edges or knots, each level's group, or nothing.
TermSetting: TypeAlias = int | tuple[float, ...] | dict[str, str] | None

# These bound the number of coefficients that one term can ask for.
MAX_SPLINE_COLUMNS = 100
MAX_BANDS = 1000
# A cubic spline without inner knots has 4 basis functions, which s() counts in k. The df of bs() leaves out the
# constant.
_MIN_SMOOTH_K = 4
_MIN_SPLINE_DF = 3
_DEFAULT_SMOOTH_K = 20
# The smoothing parameter is φ / sd². Between these bounds, sd² neither overflows nor vanishes.
_MIN_SPREAD = 1e-100
_MAX_SPREAD = 1e100

# For each function, the keywords by which its one setting may be given. The first is shown in messages.
SETTING_KEYWORDS = {"C": (), "cut": ("edges",), "lump": ("min_rows",), "bs": ("df", "knots"), "s": ("k",), "group": ()}


def parse_term_call(call: Call) -> tuple[Call, TermSetting]:
    """Return a term's call in its standard spelling, with the column first, and the checked setting of the call.

    The standard spelling makes bs(Age, df=5) and bs(Age, 5) the same term. The setting is:

    - for C(), None;
    - for cut(), a number of bands, or a tuple of edges;
    - for lump(), the fewest rows that a level needs in order to stand alone;
    - for group(), a mapping from each listed level to its group;
    - for bs(), the degrees of freedom, or a tuple of knots;
    - for s(), the number k of basis functions.
    """
    function = call.function
    if function == "group":
        return call, _group_by_level(call)
    if function == "s" and len(call.arguments) == 1 and not call.keywords:
        return call, _DEFAULT_SMOOTH_K

    _check_signature(call)
    if function == "C":
        return call, None

    keywords = dict(call.keywords)
    all_arguments = [*call.arguments, *keywords.values()]
    column, setting_node = all_arguments
    value = constant_of(setting_node)
    if function == "s":
        return call, _checked_setting(function, value)
    if function == "bs" and (isinstance(value, list) or "knots" in keywords):
        knots = _increasing_numbers(value, "bs() needs a list of increasing knots, as in bs(Age, knots=[25, 60]).")
        return Call(function, (column,), (("knots", setting_node),)), knots
    return Call(function, (column, setting_node)), _checked_setting(function, value)


def _check_signature(call: Call) -> None:
    """Refuse a call of C(), cut(), lump(), bs() or s() that has the wrong number of arguments, or an unknown keyword.

    C() takes a column alone. The others take a column and one setting, which s() takes only by keyword.
    """
    function = call.function
    allowed_keywords = SETTING_KEYWORDS[function]
    n_expected = 2 if allowed_keywords else 1
    has_right_count = len(call.arguments) + len(call.keywords) == n_expected
    has_known_keywords = all(keyword in allowed_keywords for keyword, _ in call.keywords)
    gives_k_by_position = function == "s" and len(call.arguments) > 1
    if has_right_count and has_known_keywords and not gives_k_by_position:
        return

    if function == "s":
        usage = "s(x), s(x, k=20) or s(x, by=factor)"
    elif allowed_keywords:
        usage = f"{function}(x, {allowed_keywords[0]})"
    else:
        usage = f"{function}(x)"
    raise MglmError(f"Write {usage}, not {shorten(node_text(call))}.")


def _checked_setting(function: str, value: Any) -> int | tuple[float, ...]:
    """Return the setting of cut(), bs(), s() or lump(), which must be a whole number in that function's range.

    cut() also takes a list of increasing edges, which is returned as a tuple.
    """
    is_whole = type(value) is int
    if function == "cut" and not (is_whole and 2 <= value <= MAX_BANDS):
        return _increasing_numbers(
            value,
            "cut() needs a list of increasing edges, as in cut(Age, [25, 40, 60]), or a number of bands from 2 to "
            f"{MAX_BANDS:,}, as in cut(Age, 10).",
        )
    if function == "bs" and not (is_whole and _MIN_SPLINE_DF <= value <= MAX_SPLINE_COLUMNS):
        raise MglmError(f"bs() needs a whole df from {_MIN_SPLINE_DF} to {MAX_SPLINE_COLUMNS}, as in bs(Age, 5).")
    if function == "s" and not (is_whole and _MIN_SMOOTH_K <= value <= MAX_SPLINE_COLUMNS):
        raise MglmError(f"s() needs a whole k from {_MIN_SMOOTH_K} to {MAX_SPLINE_COLUMNS}, as in s(Age, k=30).")
    if function == "lump" and not (is_whole and value >= 1):
        raise MglmError("lump() needs a whole number of rows, as in lump(Region, 100).")
    return value


def _increasing_numbers(value: object, error_message: str) -> tuple[float, ...]:
    """Return a list of one or more strictly increasing numbers as floats. For anything else, raise this message."""
    if not isinstance(value, list) or not value:
        raise MglmError(error_message)
    if any(type(item) not in (int, float) for item in value):
        raise MglmError(error_message)

    numbers = tuple(map(float, value))
    if any(earlier >= later for earlier, later in pairwise(numbers)):
        raise MglmError(error_message)
    return numbers


def credibility_spread(call: Call) -> float | None:
    """Return the `sd` of a call of credibility(), the standard deviation of the effects, or None to estimate it.

    The call must have one positional argument, and no other keyword than `sd`.
    """
    keywords = dict(call.keywords)
    if len(call.arguments) != 1 or any(keyword != "sd" for keyword in keywords):
        raise MglmError(
            f"Write credibility(x), credibility(a:b) or credibility(x, sd=0.1), not {shorten(node_text(call))}."
        )
    if not keywords:
        return None

    spread: Any = constant_of(keywords["sd"])
    if type(spread) not in (int, float) or not _MIN_SPREAD < spread < _MAX_SPREAD:
        raise MglmError("credibility() needs a positive number for sd, as in sd=0.1. Leave sd out to estimate it.")
    return float(spread)


def _group_by_level(call: Call) -> dict[str, str]:
    """Return the group of each level that is listed in a call such as group(Region, north=['R11', 'R22'])."""
    lists_by_group: dict[str, Any] = {normalise_unicode(group): constant_of(items) for group, items in call.keywords}
    if len(call.arguments) != 1 or not lists_by_group or not all(map(_is_list_of_levels, lists_by_group.values())):
        raise MglmError(
            "group() needs a column and a named list of levels for each group, as in "
            f"group(Region, north=['R11', 'R22']), not {shorten(node_text(call))}."
        )

    levels_by_group = {}
    for group, items in lists_by_group.items():
        labels = [normalise_unicode(label_of(item)) for item in items]
        # A level that one group lists twice counts once.
        levels_by_group[group] = list(dict.fromkeys(labels))
    _check_groups_are_distinct(levels_by_group)
    return {level: group for group, levels in levels_by_group.items() for level in levels}


def _is_list_of_levels(value: object) -> bool:
    """Return whether a constant is a list that is not empty, and that holds no further list."""
    return isinstance(value, list) and bool(value) and not any(isinstance(item, list) for item in value)


def _check_groups_are_distinct(levels_by_group: dict[str, list[str]]) -> None:
    """Refuse a level that is in two groups, and a group that has the name of a level of another group."""
    n_groups_by_level = Counter(level for levels in levels_by_group.values() for level in levels)
    for level, n_groups in n_groups_by_level.items():
        if n_groups > 1:
            groups = [group for group, levels in levels_by_group.items() if level in levels]
            raise MglmError(
                f"The groups {listing(groups)} overlap: each lists {level!r}. Keep a level in one group only."
            )

    for group, levels in levels_by_group.items():
        if group in n_groups_by_level and group not in levels:
            raise MglmError(f"The group {group!r} has the name of a level that is in another group. Rename it.")
