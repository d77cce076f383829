"""From what is known of each run, and the terms of a command, to a design matrix.

No file is read here.

A *term* is what is tested or adjusted for, such as age or group*sex. A name is *folded* when its
case and spacing have been normalised.
"""
