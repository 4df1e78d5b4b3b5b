"""The copulas that mglm names, built in pyvinecopulib."""

import numpy as np
import pyvinecopulib as pv


def bicop(name, *parameters, rotation=0):
    return pv.Bicop(
        family=getattr(pv.BicopFamily, name), rotation=rotation, parameters=np.array(parameters, float)[:, None]
    )


def vinecop(pairs, kinds="c"):
    """The vine that mglm writes as `pairs`. `kinds` is "c" for continuous responses, or "d" for discrete ones."""
    dim, left = len(pairs[-1][2]) + 2, list(pairs)
    matrix, copulas = np.zeros((dim, dim), np.uint64), [[] for _ in range(dim - 1)]
    for column in range(dim - 1):
        leaf = left[-1][0]
        matrix[dim - 1 - column, column] = leaf + 1
        for first, second, given, name, rotation, values in (edge for edge in left if leaf in edge[:2]):
            matrix[len(given), column] = first + second - leaf + 1
            copulas[len(given)].append(bicop(name, *values, rotation=rotation))
            if leaf == second:
                copulas[len(given)][-1].flip()
        left = [edge for edge in left if leaf not in (*edge[:2], *edge[2])]
    matrix[0, dim - 1] = matrix[0, dim - 2]
    return pv.Vinecop.from_structure(matrix=matrix, pair_copulas=copulas, var_types=[kinds] * dim)
