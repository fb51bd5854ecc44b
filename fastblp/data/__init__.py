"""Tables to checked arrays: columns, formulas, absorbed effects and instruments. Internal."""
