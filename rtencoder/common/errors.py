"""The one error that the package raises on purpose."""


class RtencoderError(ValueError):
    """Bad input, or a result that cannot be trusted. The message names the cause."""
