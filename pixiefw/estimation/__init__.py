"""The fit of the sky's mean spectrum, which estimators of spectral distortions share."""
