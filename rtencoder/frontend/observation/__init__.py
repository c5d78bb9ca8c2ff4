"""A causal observer, which uses fitted equations to turn a real oscillator's samples into section points."""
