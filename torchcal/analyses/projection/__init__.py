"""The best linear approximation of an effect in a few modifiers."""
