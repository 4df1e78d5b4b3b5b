"""Speed and memory, as ratios against a peer in the same run. `python -m benchmarks` runs them all."""
