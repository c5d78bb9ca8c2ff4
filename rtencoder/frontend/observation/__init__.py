"""A causal observer: from a real oscillator's samples, through its fitted equations, to section points."""
