"""The model of the samples and their noise levels: n x n mathematics, with no data handling."""
