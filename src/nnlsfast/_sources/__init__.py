"""Point sources: stars, beads and spots.

`finder` describes the peaks of a filtered image, `field` fits candidates with their neighbours, and `judging` tells
points from knots by the rule of `admission`. `search` composes the three, and `forced` adds sources at given places.
`stack` averages what the fit leaves of the brightest, from which `refinement` corrects a PSF and `psf.measure` builds
one.
"""
