"""The kinds of plugin, how they are found, and the config that lists them."""
