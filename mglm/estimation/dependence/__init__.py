"""The second stage of a fit: a copula on the margins' uniforms, the choice among copulas, and the joint fit."""
