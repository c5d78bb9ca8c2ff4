"""The commands that this package adds to `rtencoder`, through entry points."""
