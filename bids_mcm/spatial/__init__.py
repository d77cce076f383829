"""Bring scans into one space."""
