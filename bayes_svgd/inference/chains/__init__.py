"""The second stage of `sample`: exact Markov chains, run as one batch."""
