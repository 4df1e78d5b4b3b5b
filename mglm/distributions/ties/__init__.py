"""Ties across rows, and what a key's earlier rows say of its later ones."""
