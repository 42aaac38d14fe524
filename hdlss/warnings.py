"""One class for each cause of doubt, under a few parents that say what to do about it.

A default that would give a wrong number gives NaN or refuses. A warning comes with a number that is right for
the input as it was read, or for a published method that was asked for by name.

`warnings.simplefilter("error", hdlss.warnings.ValidityWarning)` stops at any doubt about a result's validity.
"""

from ._errors import HdlssWarning

__all__ = [
    "AbsentMembersWarning",
    "ApproximationWarning",
    "AssumptionWarning",
    "BatchesWarning",
    "ChromosomeWarning",
    "ChunkLayoutWarning",
    "ColumnReadingWarning",
    "ConvergenceWarning",
    "DeadLayerWarning",
    "DominantSampleWarning",
    "EmptyClusterWarning",
    "EmptySelectionWarning",
    "FailedSampleWarning",
    "FewFeaturesWarning",
    "FewPermutationsWarning",
    "FewSamplesWarning",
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
    "NoticeWarning",
    "NumericalWarning",
    "PrecisionWarning",
    "RawCountsWarning",
    "RegionWarning",
    "RelativesWarning",
    "ReplicatesWarning",
    "RowCounterWarning",
    "RowNumberWarning",
    "StrandWarning",
    "SummaryFeatureWarning",
    "TrajectoryWarning",
    "TransposedWarning",
    "UnequalNoiseWarning",
    "UnitsWarning",
    "ValidityWarning",
    "WeakEvidenceWarning",
]


class ValidityWarning(HdlssWarning):
    """The result may not answer what was meant. Turn this class into an error to stop at every such doubt."""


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


class MissingCodeWarning(InputWarning):
    """A label looks like a code for a gap."""


class StrandWarning(InputWarning):
    """Two sets of genotypes seem to come from different strands."""


class ColumnReadingWarning(InputWarning):
    """A column of a sheet was read as labels and may be a quantity, or the reverse."""


class RowNumberWarning(InputWarning):
    """Numbers could be names or positions, and may have been read the other way than they were meant."""


class AbsentMembersWarning(InputWarning):
    """Most members of the sets are not among the features."""


class RawCountsWarning(InputWarning):
    """Read counts or intensities are analysed as they are, with no logarithm."""


class ChromosomeWarning(InputWarning):
    """A filter drops markers that may be on an autosome."""


class BatchesWarning(InputWarning):
    """Batches, or their labels, may have been read as something else than they are."""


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
    """Some features have far more gaps than others, and so count for less."""


class DominantSampleWarning(AssumptionWarning):
    """One or two samples make up a component."""


class MixedComponentsWarning(AssumptionWarning):
    """A test is about one component, and sampling mixes that with a close neighbour."""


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


class TrajectoryWarning(AssumptionWarning):
    """The samples look like steps of one run, which are not independent."""


class ReplicatesWarning(AssumptionWarning):
    """The samples include replicates, and what those share can count as spikes."""


class UnitsWarning(AssumptionWarning):
    """Features in large units drown the rest."""


class KinshipWarning(AssumptionWarning):
    """Kinship shows less: the people are inbred, their calls are uncertain, or the markers are few."""


class NumericalWarning(ValidityWarning):
    """The computation has lost accuracy. Use float64, or allow more steps."""


class PrecisionWarning(NumericalWarning):
    """A compiled graph multiplies in a reduced precision that was switched on."""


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
    """A part of the effect cannot be estimated, or something cannot be tested, and is NaN."""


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


class SummaryFeatureWarning(NoticeWarning):
    """Totals or a counter's summary lines were among the features, and are left out."""
