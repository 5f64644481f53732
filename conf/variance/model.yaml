# Model-based: right only if the working covariance is.
_target_: longseq.plugins.variance.model.ModelBased
