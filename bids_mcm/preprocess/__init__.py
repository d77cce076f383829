"""Correct a raw scan, and find its brain."""
