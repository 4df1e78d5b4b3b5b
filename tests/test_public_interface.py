"""Whatever is public stays for good. `public_interface.txt` may gain lines, and never changes one."""

import inspect
import re
from pathlib import Path

import typer

import mglm
from mglm.cli import app
from mglm.registry import registry


def signature(function):
    found = inspect.signature(function)
    return str(
        found.replace(
            parameters=[p.replace(annotation=p.empty) for p in found.parameters.values()], return_annotation=found.empty
        )
    )


def public_lines():
    names = {name: getattr(mglm, name) for name in mglm.__all__} | {
        f"testing.{name}": getattr(mglm.testing, name) for name in mglm.testing.__all__
    }
    for name, item in names.items():
        built_by_users = name in ("Margin", "Model", "Interval", "DataFile")
        yield name + (signature(item) if inspect.isfunction(item) or built_by_users else "")
        if inspect.isclass(item) and not issubclass(item, Exception):
            for member, value in inspect.getmembers(item):
                if not member.startswith("_"):
                    yield f"{name}.{member}{signature(value) if callable(value) and inspect.isroutine(value) else ''}"
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"command {name} {parameter.opts[0]}" for parameter in command.params)
    for entry in registry().entries:
        if entry.package == "mglm":
            own = [
                f"{name}={p.default}" if p.kind == p.KEYWORD_ONLY else name
                for name, p in list(inspect.signature(entry.plugin.__init__).parameters.items())[1:]
                if name not in ("args", "fixed")
            ]
            yield f"{entry.kind} {entry.name}({', '.join([*own, *getattr(entry.plugin, 'parameters', ())])})"


def extends(old, new):
    """Whether the new signature is the old one with further arguments that have defaults, after all the others.

    Those that can only be named may stand anywhere among their kind.
    """
    if "**" not in old:
        # Keywords of any name come last, and no call needs them.
        new = re.sub(r", \*\*\w+\)$", ")", new)
    if "*, " in old and "*, " in new:
        start, _, named = new[:-1].partition("*, ")
        kept = [own for own in named.split(", ") if "=" not in own or f" {own.partition('=')[0]}=" in old]
        return f"{start}*, {', '.join(kept)})" == old
    return bool(old.endswith(")") and re.fullmatch(re.escape(old[:-1]) + r"(, \*)?(, \w+=[^,]+)+\)", new))


def test_the_public_names_and_signatures_are_pinned():
    current, pinned = set(public_lines()), Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert current <= set(pinned)
    for line in set(pinned) - current:
        assert any(extends(line, other) for other in current), line


def test_a_signature_may_gain_a_keyword_with_a_default_and_nothing_else():
    allowed = ["f(a, b=1, c=None)", "f(a, b=1, *, c=None, d='x')"]
    breaking = ["f(a)", "f(a, b=2, c=None)", "f(a, c=1, b=1)", "f(a, *, b=1)", "f(a, b=1, *, c)", "f(x, b=1, c=2)"]
    assert [new for new in allowed + breaking if extends("f(a, b=1)", new)] == allowed
    named = ["f(*, c=2, b=1)", "f(*, b=1, c=2)", "f(*, c, b=1)", "f(*, c=2, b=2)", "f(*, c=2)"]
    assert [new for new in named if extends("f(*, b=1)", new)] == named[:2]
