"""The leukaemia data, and the models in the papers' simulations. Everything here is NumPy."""

from ._genotypes import SimulatedPanel, write_genotypes
from ._leukemia import Dataset, load_leukemia
from ._signals import from_wavelets, make_signal, to_wavelets
from ._simulations import (
    Simulation,
    make_block_spikes,
    make_dense_spike,
    make_single_feature_spikes,
    make_spiked,
    make_two_class_mixture,
)

__all__ = [
    "Dataset",
    "SimulatedPanel",
    "Simulation",
    "from_wavelets",
    "load_leukemia",
    "make_block_spikes",
    "make_dense_spike",
    "make_signal",
    "make_single_feature_spikes",
    "make_spiked",
    "make_two_class_mixture",
    "to_wavelets",
    "write_genotypes",
]
