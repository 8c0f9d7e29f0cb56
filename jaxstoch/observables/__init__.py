"""In: a background, or any source of a spectrum.
Out: what telescopes see of it: the CMB's figures, induced gravitational waves and the μ distortion.
"""
