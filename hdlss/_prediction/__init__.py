"""What predicts new samples: the covariance model, the classifiers and clustering."""
