"""Measurements of speed, memory and accuracy. Run them from the checkout, as `python -m bench.speed`."""
