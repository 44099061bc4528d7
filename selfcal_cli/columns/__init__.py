"""What a table's columns mean.

`roles` lists the parts that a column can play, and `guess` decides which column plays each. The
result is a `mapping.ColumnMapping`, through which the values are then read.
"""
