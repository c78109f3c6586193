"""The table and the figure of the hard designs."""

import pandas as pd


def shares(method: object, rows: pd.DataFrame) -> dict:
    """One method's misses and median length, from a row for each data set."""
    sides = {"above": (rows["side"] > 0).mean(), "below": (rows["side"] < 0).mean()}
    return {"method": method, **sides, "failed": rows["side"].isna().sum(), "length": rows["length"].median()}
