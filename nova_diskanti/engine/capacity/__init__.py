"""How many more instances of each flavor fit."""
