"""The papers' tests of equal means, and their power."""
