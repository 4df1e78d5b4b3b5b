"""The warnings where the rule for text had to choose, or kept what may not be meant. Each says how to settle it."""

from collections.abc import Iterator

from mglm.data.columns import TextReading
from mglm.data.uses import Use
from mglm.errors import counted, listing
from mglm.findings import Examples, Finding, FindingKind
from mglm.io.reading.calendar import FIRST_TWO_DIGIT_YEAR
from mglm.io.reading.census import CellForm, Census


def findings_on_column(
    name: str, census: Census, use: Use, text_reading: TextReading, twin_spellings: list[str]
) -> Iterator[Finding]:
    """Yield the warnings about how a column of text was read, as far as they affect the model's use of the column.

    Args:
        name: The column's name.
        census: The column's rows, counted by the form of their cells.
        use: How the model uses the column. `Use.BARE` is a name that stands on its own in a formula.
        text_reading: How it was decided to convert the column.
        twin_spellings: Two cells that spell the same number, such as 1.1 and 1.10, or an empty list.
    """
    is_bare_term = Use.BARE in use
    if is_bare_term:
        yield from _findings_on_bare_term(name, census, text_reading)
    if use == Use.LABEL or (is_bare_term and text_reading.is_factor):
        yield from _findings_on_levels(name, census, text_reading, twin_spellings)
    if text_reading.wants_values:
        yield from _findings_on_values(name, census, text_reading)
    if text_reading.has_errors:
        yield _reading_finding(
            f"{name!r} has a spreadsheet's error in {counted(census.count_rows(CellForm.ERROR), 'row')}, such as "
            f"{census.example(CellForm.ERROR)!r}. Those cells count as missing."
        )


def _reading_finding(*parts: str | Examples) -> Finding:
    """Return a warning about the reading of data. Its `Examples` quote the data, and are shown only on the screen."""
    return Finding.from_parts(FindingKind.READING, *parts)


def _findings_on_bare_term(name: str, census: Census, text_reading: TextReading) -> Iterator[Finding]:
    """Yield warnings where a column of text stands on its own in a formula, and may have been taken in the wrong way.

    One is for numbers, which could be meant as a factor or as a numeric term. The other is for many distinct dates,
    which become a factor with a level for each. `census` counts the column's cells by form, and `text_reading` is what
    was decided.
    """
    in_formula = name if name.isidentifier() else f"`{name}`"

    # Fractions that could have been stored as numbers, and were not, may be codes.
    could_be_stored_as_numbers = not census.is_untyped and not census.has_any(CellForm.FORMATTED | CellForm.HAS_COMMA)
    spells_quantities = census.is_mostly_numbers and not census.has_codes
    if spells_quantities and (text_reading.is_factor or could_be_stored_as_numbers):
        yield _finding_on_numbers_as_text(name, in_formula, census, text_reading.is_factor)

    if text_reading.reading.kind == "date" and census.has_many_values:
        yield _reading_finding(
            f"{name!r} holds dates, and was taken as a factor with a level for each. Derive a term such as "
            f"year({in_formula}) or C(month({in_formula})), or write C({in_formula}) to keep it."
        )


def _finding_on_numbers_as_text(name: str, in_formula: str, census: Census, is_factor: bool) -> Finding:
    """Return the warning that a column of text spells numbers, with the ways to ask for a factor and for a number.

    Args:
        name: The column's name.
        in_formula: The name as a formula must write it.
        census: The column's rows, counted by the form of their cells. It supplies the examples.
        is_factor: Whether the column was taken as a factor, and not as numeric.
    """
    # A formatted number shows best why the column is text.
    example = census.example(CellForm.NUMBER)
    if census.has_any(CellForm.FORMATTED):
        example = census.example(CellForm.NUMBER, CellForm.FORMATTED)

    allowed_among_numbers = CellForm.NUMBER | CellForm.MISSING | CellForm.ERROR
    condition = Examples("")
    if census.count_rows(without=allowed_among_numbers):
        other_cell = census.example(without=allowed_among_numbers)
        condition = Examples(
            f", once cells such as {other_cell!r} are numbers too", in_file=", once its other cells are numbers too"
        )

    taken_as = "a factor" if is_factor else "numeric"
    return _reading_finding(
        f"{name!r} is text that spells numbers",
        Examples(f", such as {example!r}"),
        f", and was taken as {taken_as}. Write C({in_formula}) for a factor, or I({in_formula}) for a number",
        condition,
        ".",
    )


def _findings_on_levels(
    name: str, census: Census, text_reading: TextReading, twin_spellings: list[str]
) -> Iterator[Finding]:
    """Yield warnings about levels of a factor that may not be meant: two spellings of a number, or a marker such as NA.

    Args:
        name: The column's name.
        census: The column's rows, counted by the form of their cells.
        text_reading: How it was decided to convert the column.
        twin_spellings: Two cells that spell the same number, such as 1.1 and 1.10, or an empty list.
    """
    if twin_spellings and census.is_untyped and not census.has_codes:
        yield _reading_finding(
            f"{name!r} has ",
            Examples(listing(twin_spellings), in_file="two spellings of one number"),
            ", which were kept as two levels. If they are one, spell them alike.",
        )

    # NA may be North America, but not among numbers or dates, or beside Yes and No. Excel's #N/A is always suspect.
    n_values = census.count_rows(CellForm.NUMBER | CellForm.TRUTH | CellForm.DATE)
    has_only_values = census.is_untyped and n_values > 0 and n_values == census.n_present
    suspect_flags = CellForm.MISSING if has_only_values else CellForm.FAILED_LOOKUP
    if not text_reading.has_errors:
        # The spreadsheet's errors were not made missing, so they are levels too.
        suspect_flags |= CellForm.ERROR

    n_suspect_rows = census.count_rows(suspect_flags, without=CellForm.BLANK)
    if text_reading.reading.as_written and n_suspect_rows:
        example = census.example(suspect_flags, without=CellForm.BLANK)
        yield _reading_finding(
            f"{name!r} has {example!r} in {counted(n_suspect_rows, 'row')}, and as a factor has "
            "that as a level. If those values are missing, empty the cells, or leave the rows out with where."
        )


def _findings_on_values(name: str, census: Census, text_reading: TextReading) -> Iterator[Finding]:
    """Yield warnings about values that were parsed from text: numbers in several units, or years of a doubtful century.

    `census` counts the column's cells by form, and `text_reading` says whether they were read as numbers or as dates.
    """
    kind = text_reading.reading.kind

    units = set(census.unit_examples)
    if "%" not in units:
        # 5 beside £5 is taken to be in pounds. But 5 beside 5% may be a hundred times too large.
        units.discard("")
    if kind == "number" and len(units) > 1:
        examples = listing(census.unit_examples[unit] for unit in sorted(units))
        yield _reading_finding(
            f"{name!r} mixes units",
            Examples(f", as in {examples}"),
            ", and nothing was converted. Write all its rows in one unit.",
        )

    if kind == "date" and census.has_any(CellForm.DISPUTED_YEAR):
        yield _reading_finding(
            f"{name!r} has years of two digits",
            Examples(f", as in {census.example(CellForm.DISPUTED_YEAR)!r}"),
            f", which were read as {FIRST_TWO_DIGIT_YEAR} to {FIRST_TWO_DIGIT_YEAR + 99}. If some lie outside that, "
            "write the years in full.",
        )


def finding_on_assumed_point(name: str, census: Census, text_reading: TextReading) -> Finding:
    """Return the warning that the point in cells such as 37.000 was read as a decimal mark, without any proof.

    The column must have a cell with both a point and a trailing zero. `census` supplies it as the example, and
    `text_reading` supplies the remedy.
    """
    example = census.example(CellForm.HAS_POINT, CellForm.TRAILING_ZERO)
    return _reading_finding(
        f"Nothing in {name!r} shows whether the point",
        Examples(f" in {example!r}"),
        f" marks decimals or thousands. It was read as a decimal mark. {text_reading.remedy}",
    )
