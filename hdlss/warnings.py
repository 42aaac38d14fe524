"""One class for each cause of doubt, under a few parents that say what to do about it.

`warnings.simplefilter("error", hdlss.warnings.ValidityWarning)` stops at any doubt about a result's validity.
"""

from ._errors import HdlssWarning

__all__ = [
    "AbsentMembersWarning",
    "AdapterWarning",
    "AdjustedDataWarning",
    "ApproximationWarning",
    "AssumptionWarning",
    "BatchesWarning",
    "ChromosomeWarning",
    "ChunkLayoutWarning",
    "ColumnReadingWarning",
    "ConvergenceWarning",
    "DamagedFileWarning",
    "DeadLayerWarning",
    "DepthWarning",
    "DominantSampleWarning",
    "DuplicateSampleWarning",
    "EmptyClusterWarning",
    "EmptySelectionWarning",
    "ExportWarning",
    "FailedSampleWarning",
    "FeatureMapWarning",
    "FewFeaturesWarning",
    "FewPermutationsWarning",
    "FewSamplesWarning",
    "FewSharedFeaturesWarning",
    "FittedSamplesWarning",
    "HeavyTailsWarning",
    "HiddenFactorsWarning",
    "InestimableWarning",
    "InputWarning",
    "KinshipWarning",
    "LabelSpellingWarning",
    "LowPowerWarning",
    "MarkerWarning",
    "MissingCodeWarning",
    "MissingShareWarning",
    "MixedComponentsWarning",
    "NameMismatchWarning",
    "NoSignalWarning",
    "NotCountsWarning",
    "NoticeWarning",
    "NumericalWarning",
    "OptimizerStateWarning",
    "PrecisionWarning",
    "RawCountsWarning",
    "RegionWarning",
    "RelativesWarning",
    "ReplicatesWarning",
    "RowCounterWarning",
    "RowNumberWarning",
    "ShuffledOrderWarning",
    "SmallGroupWarning",
    "StrandWarning",
    "SummaryFeatureWarning",
    "TiedWeightsWarning",
    "TrajectoryWarning",
    "TransposedWarning",
    "UnequalNoiseWarning",
    "UnevenFeaturesWarning",
    "UnitsWarning",
    "ValidityWarning",
    "VariantsOnlyWarning",
    "WeakEvidenceWarning",
]


class ValidityWarning(HdlssWarning):
    """The result may be wrong. Turn this class into an error to stop at every such doubt."""


class InputWarning(ValidityWarning):
    """The input may not have been read as it was meant. Check the data, its names and its labels."""


class NameMismatchWarning(InputWarning):
    """Two sides have different names, and were matched by position."""


class LabelSpellingWarning(InputWarning):
    """Two labels look like one label, spelt in two ways."""


class RowCounterWarning(InputWarning):
    """A feature looks like the rows' numbers."""


class TransposedWarning(InputWarning):
    """The features seem to be in the rows."""


class FeatureMapWarning(InputWarning):
    """Images or feature maps seem to have been read as a stack of problems."""


class MissingCodeWarning(InputWarning):
    """A value or a label looks like a code for a gap."""


class StrandWarning(InputWarning):
    """Two sets of genotypes seem to come from different strands."""


class ColumnReadingWarning(InputWarning):
    """A column of a sheet was read as labels and may be a quantity, or the reverse."""


class RowNumberWarning(InputWarning):
    """Numbers could be names or positions, and may have been read the other way than they were meant."""


class FewSharedFeaturesWarning(InputWarning):
    """New samples lack many of a fit's features."""


class AbsentMembersWarning(InputWarning):
    """Most members of the sets are not among the features."""


class RawCountsWarning(InputWarning):
    """Read counts or intensities are tested as they are, with no logarithm."""


class NotCountsWarning(InputWarning):
    """What was passed as read counts looks like logarithms, intensities or totals."""


class DamagedFileWarning(InputWarning):
    """A part of a file looks as if it had never been written."""


class ChromosomeWarning(InputWarning):
    """A fit uses markers that are not on an autosome, or a filter drops some that may be."""


class FittedSamplesWarning(InputWarning):
    """Samples that a fit has seen are corrected as if they were new."""


class BatchesWarning(InputWarning):
    """Batches, or their labels, may have been read as something else than they are."""


class TiedWeightsWarning(InputWarning):
    """One array, or a copy of it, is in a tree under two names, and counts twice."""


class ShuffledOrderWarning(InputWarning):
    """A loader gives its samples in random order, so the rows match nothing else."""


class AdapterWarning(InputWarning):
    """Low-rank adapters are compared by their factors, or without their scale."""


class OptimizerStateWarning(InputWarning):
    """An optimizer's state is analysed together with the weights."""


class VariantsOnlyWarning(InputWarning):
    """A VCF seems to list only variants, so its gaps are reference calls and not random."""


class AssumptionWarning(ValidityWarning):
    """The data does not meet the method's assumptions.

    Use the option or the method that the message names.
    """


class EmptySelectionWarning(AssumptionWarning):
    """A threshold kept no feature, or chose its features arbitrarily."""


class FewFeaturesWarning(AssumptionWarning):
    """The method needs more features."""


class FewSamplesWarning(AssumptionWarning):
    """The method needs more samples."""


class UnequalNoiseWarning(AssumptionWarning):
    """The samples differ in noise level, and the method assumes that they do not."""


class MissingShareWarning(AssumptionWarning):
    """Gaps are so many, or so uneven, that they bias the result."""


class DominantSampleWarning(AssumptionWarning):
    """One or two samples make up a component."""


class DuplicateSampleWarning(AssumptionWarning):
    """Two samples are the same, or nearly so."""


class AdjustedDataWarning(AssumptionWarning):
    """The data looks as if batches or covariates had been removed from it already."""


class MixedComponentsWarning(AssumptionWarning):
    """An interval or a test is about one component, and sampling mixes that with a close neighbour."""


class HeavyTailsWarning(AssumptionWarning):
    """Values are skewed or heavy-tailed, and the method assumes normal ones."""


class ApproximationWarning(AssumptionWarning):
    """An asymptotic formula is used outside its range."""


class HiddenFactorsWarning(AssumptionWarning):
    """Removing hidden factors has removed most of the findings too."""


class RelativesWarning(AssumptionWarning):
    """A component describes a family."""


class RegionWarning(AssumptionWarning):
    """A component sits on one region of the genome."""


class UnevenFeaturesWarning(AssumptionWarning):
    """A few noisy features pass for a component."""


class TrajectoryWarning(AssumptionWarning):
    """The samples look like steps of one run, which are not independent."""


class SmallGroupWarning(AssumptionWarning):
    """A group is too small for its noise to be estimated, so p-values may be too small."""


class DepthWarning(AssumptionWarning):
    """The depth of sequencing follows the effect, and passes for it in weakly expressed features."""


class ReplicatesWarning(AssumptionWarning):
    """The training samples include replicates, which flatter every judgement of a left-out sample."""


class UnitsWarning(AssumptionWarning):
    """Features in large units drown the rest."""


class KinshipWarning(AssumptionWarning):
    """Kinship cannot be trusted: the people are inbred, their calls are uncertain, or the markers are few."""


class NumericalWarning(ValidityWarning):
    """The computation has lost accuracy. Use float64, or allow more steps."""


class PrecisionWarning(NumericalWarning):
    """Rounding leaves few right digits."""


class ConvergenceWarning(NumericalWarning):
    """An iteration stopped at its limit."""


class WeakEvidenceWarning(HdlssWarning):
    """The result is right, but the data or the design can show little. Read it with care, or add samples."""


class NoSignalWarning(WeakEvidenceWarning):
    """The data, or a component, cannot be told from noise."""


class EmptyClusterWarning(WeakEvidenceWarning):
    """There are fewer clusters than were asked for."""


class FewPermutationsWarning(WeakEvidenceWarning):
    """The design allows so few relabellings that the test has little or no power."""


class InestimableWarning(WeakEvidenceWarning):
    """A part of the effect cannot be estimated, or a feature cannot be tested."""


class LowPowerWarning(WeakEvidenceWarning):
    """The effect rests on so few samples or subjects that the test can hardly find it."""


class DeadLayerWarning(WeakEvidenceWarning):
    """A layer gives every sample the same output, so it is like no other."""


class FailedSampleWarning(WeakEvidenceWarning):
    """A person has too few calls to be scored, and gets NaN."""


class NoticeWarning(HdlssWarning):
    """The result is right. Something was done for you, or could be done better."""


class ChunkLayoutWarning(NoticeWarning):
    """A file's chunks make each pass slow."""


class MarkerWarning(NoticeWarning):
    """Some markers were left out, were absent, had other alleles, or had to be turned."""


class ExportWarning(NoticeWarning):
    """Another library will not reproduce a fit from what was written for it."""


class SummaryFeatureWarning(NoticeWarning):
    """Totals or a counter's summary lines were among the features, and are left out."""
