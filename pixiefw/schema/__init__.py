"""What the product adds to the core's formats: tables of a config, and groups of a store."""
