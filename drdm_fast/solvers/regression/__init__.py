"""Values fitted by least squares on paths, for more than three dimensions.

A pass goes once from the horizon to t = 0. At each time, every path gives a label: a noisy sample
of v and ∇v at its point. The labels are fitted in two layers. Summaries are a few functions of x on
which v seems to depend, and units are silu functions of those features.
"""
