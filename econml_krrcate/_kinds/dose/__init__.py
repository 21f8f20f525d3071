"""KRRDose: a numeric treatment, whose features take the place of the arm in both stages."""
