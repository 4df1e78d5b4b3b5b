"""How each structure of copula is fitted, scored and drawn from. `dependence.structure` tells them apart."""
