"""Tests, intervals and counts, by subject. The files here are what the subjects share."""
