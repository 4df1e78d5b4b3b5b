"""The mean of any term of a contract on each row, by numerical integration.

The modules are listed from the top down:

- `expectation` splits a term into `parts`, and the rows into kinds.
- `alike_rows` chooses a closed form or an integral. It reads `tails` to see whether the mean is finite, and in a large
  book leaves most rows to `interpolation`.
- `outcomes` splits the integral into strata, and turns points into responses (`coupling`, `with_history`) and into
  claims (`claims`, `aggregates`). Sizes that depend on one another go through `joint_sizes`, and many claims of several
  parts through `parts_of_claims`. `stretch` moves the points into the upper tail.
- `many_responses` takes the place of `outcomes` for many responses that can be zero. Rows share the points of
  `leading_claims`, and `price_curves` interpolates within each rating cell.
- `integral` decides how many points each row needs, and `rules` adds them up.
"""
