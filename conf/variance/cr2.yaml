# Sandwich with the Bell-McCaffrey correction and Satterthwaite degrees of freedom.
_target_: longseq.plugins.variance.cr2.Cr2
