"""The only code that knows both files and science."""
