"""Built-in plugins. They import `pixiefw.api`, as a third party would."""
