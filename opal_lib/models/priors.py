"""The models' priors, and the values that are tried for their hyperparameters.

They affect only how narrow an interval is, so judge a change by the benchmarks. A variance is on
the scale of the link: log odds, or a multiple of a continuous label's noise variance. The priors
that differ between those two scales are in `opal_lib.labels.likelihoods`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit


class Normal(NamedTuple):
    mean: float
    variance: float


# The log odds that a layer beats the one before it. They are zero if the layer draws on predictions
# or a pretrained model, and lower if it has only the campaign's labels to learn from.
PRETRAINED_LOG_ODDS, LEARNED_LOG_ODDS = 0.0, -2.0
TUNED_ENCODER_LOG_ODDS = -1.0  # it is pretrained, but must beat a model of its frozen self
STACK_LABELS = 5.0  # how many labels the prior shares of a stack's models are worth
FAVOURED_SHARE = 3.0  # the prior share of the usually best models, against 1 for the others

# Recalibrating one prediction column. The map starts as the identity, and bends only on evidence.
LOG_ODDS_SLOPE = Normal(1.0, 1.0)
EXTREME_LOG_ODDS_SLOPE = Normal(0.0, 0.1)  # of the confidence that shrinking the column removed
RANK_SLOPE = Normal(0.0, 0.1)
GROUP_RANK_SLOPE = Normal(0.0, 0.05)
BUMP_HEIGHT = Normal(0.0, 0.2)
BUMP_CENTRES = np.array([-1.2, 0.0, 1.2])  # in normal scores: low, middling and high predictions

# Starting variances of an ensemble's terms, which the labels then tune. The single columns get a
# small one, because their consensus already holds most of what they know.
ALL_COLUMNS_VARIANCE, COMPONENT_VARIANCE, GAP_VARIANCE = 0.003, 0.02, 0.02
STANDOUT_COLUMN_VARIANCE = 1.0
LEVEL_VARIANCE, LEVEL_SLOPE_VARIANCE = 0.1, 0.02  # of each level of a category
ALL_FEATURES_VARIANCE, ALL_INTERACTIONS_VARIANCE = 0.3, 0.05
STARTING_VARIANCE_WEIGHT = 1.0  # how many coefficients' evidence a starting variance is worth

# Kernels. Each length scale has the signal-to-noise variance ratios that are tried with it.
Candidates = dict[float, tuple[float, ...]]
FEATURE_KERNEL: Candidates = {1.0: (0.15, 0.8, 4.0, 30.0), 0.3: (0.4, 3.0)}
EMBEDDING_KERNEL: Candidates = {1.0: (0.15, 0.8, 4.0, 30.0), 2.0: (0.8, 4.0, 30.0)}
ENSEMBLE_KERNEL: Candidates = {0.2: (0.6,)}  # fixed, as a tuned base's residuals look too small
CLASS_KERNELS: list[Candidates] = [{1.0: (ratio,)} for ratio in (0.03, 0.2, 1.5, 10.0)]
LOG_ODDS_AMPLITUDE_FACTOR = 1.5  # residuals understate how much the log odds vary
# The greatest variance of log odds. A topic's texts often lie well apart from all the others.
GREATEST_AMPLITUDE, GREATEST_EMBEDDING_AMPLITUDE = 40.0, 160.0
FINGERPRINT_SHARE = 0.3  # of the feature kernel
ENSEMBLE_DISTANCE, ENSEMBLE_FEATURE_DISTANCE = 0.8, 0.5  # the weights of the two distances
CONFUSION_WEIGHT = 0.2  # of the confusion kernel, where it is added to another
SAME_GROUP_SIMILARITY = 0.3  # in the confusion kernel, against 1 for the same prediction

# The log of a continuous label's absolute error. A feature must earn its slope with many labels.
ERROR_INTERCEPT_VARIANCE, ERROR_LEVEL_VARIANCE = 1.0, 0.2
ERROR_FEATURE_VARIANCE, ERROR_ALL_FEATURES_VARIANCE = 0.05, 0.5
UNEQUAL_ERRORS_LOG_ODDS = -1.0  # against a constant variance
# The log error's regression on the log of the user's uncertainty. A standard deviation has slope 1.
UNCERTAINTY_INTERCEPT, UNCERTAINTY_SLOPE = Normal(0.0, 100.0), Normal(1.0, 0.5)

# Class shares: the weights to try for their Dirichlet prior, in labels for each class.
DIRICHLET_WEIGHTS = 0.25 * 2.0 ** np.arange(7)
# Tempering class probabilities. A vote gives no confidence of its own, so it is doubted more.
PROBABILITIES_DOUBT, VOTES_DOUBT = 0.04, 0.3
POWERS, LOG_POWER_VARIANCE = 2.0 ** np.arange(-5, 5.1, 1 / 3), 1.0
DOUBTS, LOG_DOUBT_VARIANCE = expit(np.arange(-7, 2.6, 0.5)), 4.0
# A class's intercept is small if the class has a column of probabilities, and large if only the
# others do. The labels then scale all the variances together.
CLASS_VARIANCE, LISTED_CLASS_VARIANCE, UNLISTED_CLASS_VARIANCE = 0.3, 0.05, 1.0
LOG_CLASS_SCALES, LOG_CLASS_SCALE_VARIANCE = np.arange(-3.0, 4.1, 0.5), 4.0
# The slopes that recalibrate votes. Each column's variance falls with the number of columns.
LOG_VOTE_SHARE_SLOPE, VOTE_SHARE_SLOPE = Normal(1.0, 0.1), Normal(0.0, 4.0)
VOTER_VARIANCE, VOTER_VARIANCE_POWER = 4.0, 1.5
# The slopes that recalibrate probabilities. Their prior means give about the tempered forecast.
LOG_PROBABILITY_SLOPE, CONFIDENCE_SLOPE = Normal(0.9, 0.2), Normal(1.0, 2.0)
EVALUATED_ANSWER_SLOPE = Normal(0.0, 9.0)  # of the class named by a model under evaluation
LEAST_DOUBT = 0.02
# The slopes that turn estimated residuals into probabilities. They start near the baseline.
LOG_BASELINE_SLOPE, LOG_CORRECTION_SLOPE = Normal(1.0, 0.05), Normal(0.5, 0.1)
RESIDUAL_SLOPE = Normal(1.0, 9.0)
LEAST_CORRECTION = 0.2  # a residual cannot cut a probability to less than this share
# The slopes that recalibrate the user's classifier. They start by trusting it.
LOG_CLASSIFIER_SLOPE, CLASSIFIER_SLOPE = Normal(1.0, 0.5), Normal(0.0, 1.0)
CLASSIFIER_BASELINE_SLOPE = Normal(0.0, 0.2)
CLASSIFIER_DOUBT = 0.05  # the baseline's share, which covers the classes that it never saw

# The output of a fine-tuned encoder's head: the variances to try, and that of its bias.
HEAD_VARIANCES, HEAD_BIAS_VARIANCE = (1.0, 5.0, 25.0), 25.0
