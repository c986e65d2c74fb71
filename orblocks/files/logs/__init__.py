"""Columns of measured numbers, as loggers, instruments and spreadsheets save them, for `identify` and `table`.

pandas parses the rows, the numbers and the dates. This package finds the header, and settles what a file leaves open.
"""
