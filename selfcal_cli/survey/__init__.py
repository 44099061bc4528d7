"""The simulator: sky, pointings and counts."""
