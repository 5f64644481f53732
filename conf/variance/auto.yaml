# cr2; two_way_adjusted if subjects share shocks, or period if they are very few; HC2 between subjects of unequal spread.
_target_: longseq.plugins.variance.auto.Auto
period: null  # as for two_way_adjusted and period, if one is chosen
