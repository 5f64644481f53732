"""The plugin contracts, what passes through them, and all that a variance or a resampling scheme needs."""

from longseq.base.codes import Code
from longseq.base.notes import FitError, InputError, Note
from longseq.base.validation import require_number, require_whole
from longseq.core.candidates import Adaptive, Candidates
from longseq.core.fitting.covariance import WorkingCovariance
from longseq.core.fitting.fit import Fit
from longseq.core.inference.sandwich import adjusted_sandwich, sandwich
from longseq.core.inference.time_scales import time_scale_variance
from longseq.core.inference.two_way import period_sandwich, two_way_sandwich
from longseq.core.inference.variance import Scores, Variance
from longseq.core.kernels.compiled import kernel
from longseq.core.method import Plan, Resampling, VarianceEstimator, WorkingCorrelation
from longseq.core.panel.sequences import Sequences, Subsample
from longseq.core.preliminary import Preliminary
from longseq.data.family import Family
from longseq.data.model import Dataset, DataSource, Model, SubjectTruth

__all__ = [
    "Adaptive",
    "Candidates",
    "Code",
    "DataSource",
    "Dataset",
    "Family",
    "Fit",
    "FitError",
    "InputError",
    "Model",
    "Note",
    "Plan",
    "Preliminary",
    "Resampling",
    "Scores",
    "Sequences",
    "SubjectTruth",
    "Subsample",
    "Variance",
    "VarianceEstimator",
    "WorkingCorrelation",
    "WorkingCovariance",
    "adjusted_sandwich",
    "kernel",
    "period_sandwich",
    "require_number",
    "require_whole",
    "sandwich",
    "time_scale_variance",
    "two_way_sandwich",
]
