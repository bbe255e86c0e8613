"""Configs that come with pixiefw."""
