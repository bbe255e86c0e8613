"""What authors of configs and plugins start from: the JSON Schema and the template."""
