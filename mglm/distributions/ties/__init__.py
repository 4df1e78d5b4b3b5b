"""Dependence between rows that share a key, and what a key's earlier rows say of its later ones."""
