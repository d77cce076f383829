"""Compartments, the models made of them, and the fit of a model with 0..L fascicles."""
