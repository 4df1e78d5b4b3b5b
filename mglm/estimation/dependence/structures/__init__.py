"""How each structure of copula is fitted, scored and summarised. `dependence.structure` tells them apart.

Scores and searches are on the *free scale*, where a parameter's range is the whole line. A *box* has a *side* for each
response, which holds the bounds log F(y−) and log F(y) of every row's uniform.
"""
