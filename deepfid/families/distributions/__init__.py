"""A file for each response distribution. Other folders reach them through `families/table.py`."""
