"""The decompositions, one in each file, and their result."""
