"""The calls of `import rtencoder` that do on whole arrays what the commands do on streams."""
