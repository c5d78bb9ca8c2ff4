"""`python -m rtencoder`."""

from rtencoder.cli import main

main()
