"""A copula's likelihood on boxes of uniforms: from its cdf, from an Archimedean generator, or from a frailty."""
