import os
import subprocess
import sys

import pytest

import mglm

LINK = """
import mglm

class Mine(type(mglm.link("log"))):
    name = {name!r}

{decorator}
def {hook}():
    return [Mine]
"""


def link(name, hook="mglm_links", decorator="@mglm.hookimpl"):
    return LINK.format(name=name, hook=hook, decorator=decorator)


PACKAGES = {
    "a_crash": ("raise ImportError('no such library')", "no such library"),
    "b_exit": ("raise SystemExit(3)", "SystemExit"),
    "c_misspelt": (link("c", hook="mglm_link"), "Did you mean 'mglm_links'"),
    "d_bare": (link("d", decorator=""), "lacks @mglm.hookimpl"),
    "e_usurper": (link("logit"), "already taken by mglm"),
    "f_kind": (link("f", hook="mglm_copulas"), "not a subclass of mglm.Copula"),
    "g_first": (link("twin"), "ok"),
    "h_second": (link("twin"), "already taken by g_first"),
    "i_good": (link("good"), "ok"),
}


@pytest.mark.slow
def test_faulty_plugins_stop_and_replace_no_other(tmp_path):
    for name, (source, _) in PACKAGES.items():
        (tmp_path / f"{name}.py").write_text(source)
        (info := tmp_path / f"{name}-1.2.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[mglm]\nsame = {name}\n")

    def python(*arguments):
        return subprocess.run(
            [sys.executable, *arguments], env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
        )

    lines = python("-m", "mglm", "plugins").stdout.splitlines()
    for name, (_, status) in PACKAGES.items():
        assert any(f" {name} " in line and " 1.2 " in line and status in line for line in lines), name
    used = python("-c", "import mglm; print(mglm.link('good'), type(mglm.link('logit')).__name__); mglm.link('twin')")
    assert used.stdout == "good Logit\n" and "cannot be used" in used.stderr


def test_register_refuses_a_repeated_name_and_an_incomplete_class(register):
    log = type(mglm.link("log"))
    with pytest.raises(mglm.MglmError, match="already taken"):
        register(links=[type("Fresh", (log,), {"name": "fresh"}), type("Again", (log,), {})])
    with pytest.raises(mglm.MglmError, match="Unknown link 'fresh'"):
        mglm.link("fresh")
    with pytest.raises(mglm.MglmError, match="must define 'cdf', 'logpdf', 'support'"):
        register(families=[type("Empty", (mglm.Family,), {"name": "empty"})])
