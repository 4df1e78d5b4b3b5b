"""Where the rule had to choose, or kept what may not be meant: the warnings, each with the way to settle it."""

from collections.abc import Iterator

from mglm.data.columns import TextReading
from mglm.data.uses import Use
from mglm.errors import counted, listing
from mglm.findings import Examples, Finding, Kind
from mglm.io.reading.calendar import FIRST_SHORT_YEAR
from mglm.io.reading.census import Census, Look


def _doubt(*parts: str | Examples) -> Finding:
    return Finding.of(Kind.READING, *parts)


def _of_a_bare_term(name: str, census: Census, verdict: TextReading) -> Iterator[Finding]:
    quoted = name if name.isidentifier() else f"`{name}`"
    # Fractions that could have been stored as numbers, and were not, may be codes.
    plain_text = not (census.untyped or census.seen & (Look.DRESSED | Look.HAS_COMMA))
    if census.mostly_numbers and not census.coded and (verdict.is_factor or plain_text):
        example = census.example(Look.NUMBER, *[Look.DRESSED] * bool(census.seen & Look.DRESSED))
        others = Look.NUMBER | Look.ABSENT | Look.ERROR
        mending = Examples("")
        if census.rows(but=others):
            words = f", once cells such as {census.example(but=others)!r} are numbers too"
            mending = Examples(words, instead=", once its other cells are numbers too")
        yield _doubt(
            f"{name!r} is text that spells numbers",
            Examples(f", such as {example!r}"),
            f", and was taken as {'a factor' if verdict.is_factor else 'numeric'}. Write C({quoted}) for a factor, or "
            f"I({quoted}) for a number",
            mending,
            ".",
        )
    if verdict.reading.kind == "date" and census.many:
        yield _doubt(
            f"{name!r} holds dates, and was taken as a factor with a level for each. Derive a term such as "
            f"year({quoted}) or C(month({quoted})), or write C({quoted}) to keep it."
        )


def _of_levels(name: str, census: Census, verdict: TextReading, twins: list[str]) -> Iterator[Finding]:
    if twins and census.untyped and not census.coded:
        yield _doubt(
            f"{name!r} has ",
            Examples(listing(twins), instead="two spellings of one number"),
            ", which were kept as two levels. If they are one, spell them alike.",
        )
    # NA may be North America, but not among numbers or beside Yes and No.
    among_values = census.untyped and 0 < census.rows(Look.NUMBER | Look.TRUTH | Look.DATE) == census.present
    markers = (Look.ABSENT if among_values else Look.LOOK_UP) | (Look(0) if verdict.has_errors else Look.ERROR)
    if verdict.reading.as_written and (rows := census.rows(markers, but=Look.BLANK)):
        yield _doubt(
            f"{name!r} has {census.example(markers, but=Look.BLANK)!r} in {counted(rows, 'row')}, and as a factor has "
            "that as a level. If those values are missing, empty the cells, or leave the rows out with where."
        )


def _of_values(name: str, census: Census, verdict: TextReading) -> Iterator[Finding]:
    units = set(census.units) - ({""} if "%" not in census.units else set())
    if verdict.reading.kind == "number" and len(units) > 1:
        examples = listing(census.units[unit] for unit in sorted(units))
        yield _doubt(
            f"{name!r} mixes units",
            Examples(f", as in {examples}"),
            ", and nothing was converted. Write all its rows in one unit.",
        )
    if verdict.reading.kind == "date" and census.seen & Look.DISPUTED_YEAR:
        yield _doubt(
            f"{name!r} has years of two digits",
            Examples(f", as in {census.example(Look.DISPUTED_YEAR)!r}"),
            f", which were read as {FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}. If some lie outside that, write the "
            "years in full.",
        )


def of_a_point(name: str, census: Census, verdict: TextReading) -> Finding:
    example = census.example(Look.HAS_POINT, *[Look.PADDED] * bool(census.rows(Look.HAS_POINT, Look.PADDED)))
    return _doubt(
        f"Nothing in {name!r} shows whether the point",
        Examples(f" in {example!r}"),
        f" marks decimals or thousands. It was read as a decimal mark. {verdict.remedy}",
    )


def about(name: str, census: Census, use: Use, verdict: TextReading, twins: list[str]) -> Iterator[Finding]:
    if Use.BARE in use:
        yield from _of_a_bare_term(name, census, verdict)
    if use == Use.LABEL or (Use.BARE in use and verdict.is_factor):
        yield from _of_levels(name, census, verdict, twins)
    if verdict.wants_values:
        yield from _of_values(name, census, verdict)
    if verdict.has_errors:
        yield _doubt(
            f"{name!r} has a spreadsheet's error in {counted(census.rows(Look.ERROR), 'row')}, such as "
            f"{census.example(Look.ERROR)!r}. Those cells count as missing."
        )
