"""The names of samples and features: reading them, matching two sides, and choosing among them."""
