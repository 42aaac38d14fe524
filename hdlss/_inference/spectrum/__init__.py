"""Eigenvalues: their intervals, the number of spikes, and the features that load on them."""
