"""The way to the figures, which are imported only when one is drawn."""

from typing import Any


def figures() -> Any:
    """Matplotlib takes long to import, and most fits never need it."""
    from mglm.diagnostics import figures

    return figures
