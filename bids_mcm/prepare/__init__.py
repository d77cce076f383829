"""Steps on whole images, before or beside the fit."""
