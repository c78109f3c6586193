"""From the rows of a table to fits: their starts, their batches and their groups."""
