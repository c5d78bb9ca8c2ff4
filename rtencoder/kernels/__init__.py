"""Points in, symbols out. No I/O."""
