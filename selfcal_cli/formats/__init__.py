"""The file formats of users' tables.

Each format has a module with `read(request)` and, if it can be written, `write(output)`. `registry`
lists the formats and detects them. `readers` and `writers` are the way in for other packages.
Whatever the format, a reader gives a `table.RawTable`, whose columns are `column.Column`.
"""
