"""Newton's method on a constraint whose risk is a smooth function of all its rows."""
