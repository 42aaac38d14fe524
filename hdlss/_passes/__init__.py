"""The passes over the data: their kernels, the first pass, the regression of each feature and the gaps."""
