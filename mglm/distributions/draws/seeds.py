"""Seeds that several generators are made from, and random numbers that several jobs can share without a generator."""

from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import MAX_UNIFORM
from mglm.base.copula import random_generator
from mglm.numerics import Array

# The part of a seed that sets the shocks' factors apart from a simulation's claims, parameters and terms.
_FACTOR_STREAM = 3
# The constants of SplitMix64 (Steele, Lea and Flood, 2014): the step of its counter, and the multipliers of its mix.
_COUNTER_STEP = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


class DrawBatch(NamedTuple):
    """Some draws of a simulation: its `root_seed`, and the `numbers` of these draws among all its draws."""

    root_seed: int
    numbers: range

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(self.numbers)


def make_root_seed(seed: Any) -> int:
    """Return a random 63-bit integer from the user's seed or generator. With a job's number, it seeds that job."""
    return int(random_generator(seed).integers(2**63))


def shared_tails(batch: DrawBatch, shock: int, key_codes: Array) -> Array:
    """Return independent uniforms for some keys of one shock, as (keys, draws). They serve as tail probabilities.

    Each depends only on the root seed, the shock's number, the key's code and the draw's number. So all the jobs that
    have rows of a key agree on its factor. Each key seeds a SplitMix64 generator, which can jump to any draw.
    """
    first_word, second_word = np.random.SeedSequence([batch.root_seed, _FACTOR_STREAM, shock]).generate_state(2, "u8")
    key_seeds = _mixed(_mixed(key_codes.astype(np.uint64) ^ first_word) + second_word)
    counters = np.arange(batch.numbers.start, batch.numbers.stop, dtype=np.uint64) * _COUNTER_STEP
    # A signed integer becomes a float much faster. Near zero, the float keeps all its 63 bits.
    integers = (_mixed(key_seeds[:, None] + counters) >> np.uint64(1)).view(np.int64)
    return np.minimum((integers + 0.5) * 2.0**-63, MAX_UNIFORM)


def _mixed(words: Array) -> Array:
    """Return SplitMix64's one-to-one mix of 64-bit integers, where each bit depends on all. It overwrites them."""
    for shift, multiplier in zip((30, 27), _MULTIPLIERS, strict=True):
        words ^= words >> np.uint64(shift)
        words *= multiplier
    words ^= words >> np.uint64(31)
    return words
