"""The public functions of `import rtencoder`, which do for whole arrays what the commands do for streams."""
