"""One class for each cause of doubt, so that `warnings.simplefilter` can silence one alone."""

from ._errors import HdlssWarning

__all__ = [
    "AdjustedDataWarning",
    "ApproximationWarning",
    "BatchesWarning",
    "ChromosomeWarning",
    "ChunkLayoutWarning",
    "ColumnReadingWarning",
    "ConvergenceWarning",
    "DamagedFileWarning",
    "DominantSampleWarning",
    "DuplicateSampleWarning",
    "EmptyClusterWarning",
    "EmptySelectionWarning",
    "ExportWarning",
    "FeatureMapWarning",
    "FewFeaturesWarning",
    "FewPermutationsWarning",
    "FewSamplesWarning",
    "FewSharedFeaturesWarning",
    "FittedSamplesWarning",
    "HeavyTailsWarning",
    "HiddenFactorsWarning",
    "InestimableWarning",
    "LabelSpellingWarning",
    "LowPowerWarning",
    "MarkerWarning",
    "MissingCodeWarning",
    "MissingShareWarning",
    "MixedComponentsWarning",
    "NameMismatchWarning",
    "NoSignalWarning",
    "PrecisionWarning",
    "RawCountsWarning",
    "RegionWarning",
    "RelativesWarning",
    "ReplicatesWarning",
    "RowCounterWarning",
    "RowNumberWarning",
    "SmallGroupWarning",
    "StrandWarning",
    "SummaryFeatureWarning",
    "TiedWeightsWarning",
    "TrajectoryWarning",
    "TransposedWarning",
    "UnequalNoiseWarning",
    "UnevenFeaturesWarning",
]


class NoSignalWarning(HdlssWarning):
    """The data, or a component, cannot be told from noise."""


class PrecisionWarning(HdlssWarning):
    """Rounding leaves few right digits."""


class ConvergenceWarning(HdlssWarning):
    """An iteration stopped at its limit."""


class EmptySelectionWarning(HdlssWarning):
    """A threshold kept no feature, or chose its features arbitrarily."""


class EmptyClusterWarning(HdlssWarning):
    """There are fewer clusters than were asked for."""


class FewFeaturesWarning(HdlssWarning):
    """The method needs more features."""


class FewSamplesWarning(HdlssWarning):
    """The method needs more samples."""


class FewPermutationsWarning(HdlssWarning):
    """The design allows so few relabellings that the test has little or no power."""


class UnequalNoiseWarning(HdlssWarning):
    """The samples differ in noise level, and the method assumes that they do not."""


class ChunkLayoutWarning(HdlssWarning):
    """A file's chunks make each pass slow."""


class NameMismatchWarning(HdlssWarning):
    """Two sides have different names, and were matched by position."""


class LabelSpellingWarning(HdlssWarning):
    """Two labels look like one label, spelt in two ways."""


class RowCounterWarning(HdlssWarning):
    """A feature looks like the rows' numbers."""


class TransposedWarning(HdlssWarning):
    """The features seem to be in the rows."""


class FeatureMapWarning(HdlssWarning):
    """Images or feature maps seem to have been read as a stack of problems."""


class MissingCodeWarning(HdlssWarning):
    """A value or a label looks like a code for a gap."""


class MissingShareWarning(HdlssWarning):
    """Gaps are so many, or so uneven, that they bias the result."""


class DominantSampleWarning(HdlssWarning):
    """One or two samples make up a component."""


class DuplicateSampleWarning(HdlssWarning):
    """Two samples are the same, or nearly so."""


class AdjustedDataWarning(HdlssWarning):
    """The data looks as if batches or covariates had been removed from it already."""


class MarkerWarning(HdlssWarning):
    """Some markers of new genotypes were absent, had other alleles, or had to be turned."""


class StrandWarning(HdlssWarning):
    """Two sets of genotypes seem to come from different strands."""


class MixedComponentsWarning(HdlssWarning):
    """Two eigenvalues are so close that sampling mixes their components."""


class HeavyTailsWarning(HdlssWarning):
    """Values are skewed or heavy-tailed, and the method assumes normal ones."""


class ApproximationWarning(HdlssWarning):
    """An asymptotic formula is used outside its range."""


class ColumnReadingWarning(HdlssWarning):
    """A column of a sheet was read as labels and may be a quantity, or the reverse."""


class RowNumberWarning(HdlssWarning):
    """A default index was matched by number, and may have been meant by position."""


class InestimableWarning(HdlssWarning):
    """A part of the effect cannot be estimated, or a feature cannot be tested."""


class FewSharedFeaturesWarning(HdlssWarning):
    """New samples lack many of a fit's features."""


class ExportWarning(HdlssWarning):
    """Another library will not reproduce a fit from what was written for it."""


class RawCountsWarning(HdlssWarning):
    """Read counts are tested as they are, with no library sizes and no logarithm."""


class SummaryFeatureWarning(HdlssWarning):
    """A counter's summary lines were among the features, and are left out."""


class HiddenFactorsWarning(HdlssWarning):
    """Removing hidden factors has removed most of the findings too."""


class DamagedFileWarning(HdlssWarning):
    """A part of a file looks as if it had never been written."""


class ChromosomeWarning(HdlssWarning):
    """A fit uses markers that are not on an autosome."""


class RelativesWarning(HdlssWarning):
    """A component describes a family."""


class RegionWarning(HdlssWarning):
    """A component sits on one region of the genome."""


class FittedSamplesWarning(HdlssWarning):
    """Samples that a fit has seen are corrected as if they were new."""


class UnevenFeaturesWarning(HdlssWarning):
    """A few noisy features pass for a component."""


class BatchesWarning(HdlssWarning):
    """Batches, or their labels, seem to have been read as features."""


class TiedWeightsWarning(HdlssWarning):
    """One array is in a tree under two names, and counts twice."""


class TrajectoryWarning(HdlssWarning):
    """The samples look like steps of one run, which are not independent."""


class LowPowerWarning(HdlssWarning):
    """The effect rests on so few samples or subjects that the test can hardly find it."""


class SmallGroupWarning(HdlssWarning):
    """A group is too small for its noise to be estimated, so p-values may be too small."""


class ReplicatesWarning(HdlssWarning):
    """The training samples include replicates, which flatter every judgement of a left-out sample."""
