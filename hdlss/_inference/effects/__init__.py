"""Tests of an effect beside covariates: as a whole, in pairs of groups, in sets and in features."""
