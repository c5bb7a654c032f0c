"""All that touches raw values. Only randomized messages leave it, and it needs no SciPy."""
