"""Fits margins, copulas and ties across rows, and works out their errors and tests."""
