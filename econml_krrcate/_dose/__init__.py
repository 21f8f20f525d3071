"""KRRDose: the two stages, their errors and their interface, for a numeric treatment."""
