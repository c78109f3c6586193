"""R's formulas: from terms such as `wool*tension` to the columns and coefficients of an ordinary curve."""
