"""From a measured interferogram to its spectrum.

`columns` reads the table into `strokes`, and `glitches` mends them. `zero_path` puts a `window`
on the `envelope` of the fringes, and fits the `lag` and the `phase` in the `band`. `spectra` makes
the result, and `figure` draws it.
"""

from pixiefw.exchange.reducing.reduction import reduce

__all__ = ["reduce"]
