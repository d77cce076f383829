"""The fit of one scan: calibrate, fit the candidate models, select among them, and bootstrap.

A *fascicle* is the fibres of one bundle within one voxel. A *candidate* is the model with a given
number of fascicles. The maps have a *slot* for each of --max-fascicles, and unused slots hold
zeros. The *calibration* holds the priors and the single-fascicle response that are learnt from the
scan.
"""
