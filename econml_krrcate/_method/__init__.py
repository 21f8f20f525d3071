"""The paper alone: ``algorithm_1`` is the two-stage learner, and ``algorithm_2`` its selector.

The paper is Seok-Jin Kim, "Optimal and Structure-Adaptive CATE Estimation with Kernel Ridge
Regression". Names in these files follow its notation.
"""
