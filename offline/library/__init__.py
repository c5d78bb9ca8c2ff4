"""The calls of `import rtencoder` that need the builder. The commands use them too."""
