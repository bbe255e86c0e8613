"""What a mission has: samples, turned into spectra around a ring and then into cubes."""
