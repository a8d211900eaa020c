"""The mathematics: one file an algorithm, each a short loop around the pass."""
