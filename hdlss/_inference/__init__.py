"""Intervals, spike counts and tests of means."""
