"""From a formula and its rows to terms, and products with a model matrix that is never built."""
