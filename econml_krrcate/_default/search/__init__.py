"""Which terms and kernels explain these residuals, given this multiplier?"""
