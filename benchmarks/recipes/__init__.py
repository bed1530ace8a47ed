"""The recipes of docs/recipes.md, run with the real programs and measured."""
