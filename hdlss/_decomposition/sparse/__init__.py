"""The decompositions whose components use few features, one in each file."""
