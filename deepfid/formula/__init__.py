"""From a formula and a table, or a family and a column, to a `Model`."""
