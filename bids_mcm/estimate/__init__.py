"""Calibrate a scan, fit its voxels, choose among the candidates, and bootstrap the answer."""
