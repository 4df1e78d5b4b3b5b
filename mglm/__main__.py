"""Runs the command as `python -m mglm`."""

from mglm.cli import main

main()
