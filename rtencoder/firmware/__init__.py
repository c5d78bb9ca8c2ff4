"""The observer and the driver for a microcontroller. The C is in `c/`; only equations and tables are generated."""
