"""The built-in plugins. They use the same contracts as anyone else's."""
