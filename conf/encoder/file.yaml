# Your own network: encoder=file encoder.file=FILE.py:NAME, or encoder=file +encoder._target_=MODULE.NAME
# Further keys go to its constructor, as in +encoder.depth=4.
file: null
