"""`feature_tests` and its parts. Start with `feature_tests.py`."""
