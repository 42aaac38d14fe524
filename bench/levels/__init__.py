"""The sweep of levels: how often each test rejects a true null hypothesis, on designs drawn at random."""
