"""Weights, gradients and activations: nested arrays as one matrix."""
