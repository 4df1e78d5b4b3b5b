"""The way to the figures, which are imported only when one is drawn."""

from typing import Any


def figures() -> Any:
    """Import and return the package that draws figures. Matplotlib is slow to import, and most fits never need it."""
    from mglm.diagnostics import figures

    return figures
