"""Arrays, errors, units, spectra and random numbers. They know nothing of PIXIE."""
