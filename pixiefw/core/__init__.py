"""Mission, instrument, signal chain, registry, runner and store. Names no plugin."""
