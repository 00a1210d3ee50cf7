"""Files as people save them: text, YAML, CSV and workbooks.

A data file is read in three steps. `cells` and `workbook` cut it into rows of text. `layout` finds its header, body and
footer. `numbers` and `times` then read each column from all of its cells. `series`, `matrix` and `table` put these
together for data functions, for parameters, and for initial laws and points.

Where a file can be read in two ways it is refused, and the message names the key of `Form` that settles it.
"""
