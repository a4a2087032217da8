"""Reading tables and arrays of predictions, as people really save them.

``datasets.saved.predictions`` takes a file through four steps:

1. ``opening`` gives a ``PredictionFile``: its columns by name. ``tables`` and ``formats`` read a table's cells as text.
   ``joining`` adds the columns of a second table, by the ids of the rows.
2. ``rows`` leaves out the rows that trained the model, and finds the rows that belong to one patient.
3. ``choosing`` gives the ``ColumnRoles``: which columns hold the truth, the scores and the predicted label.
4. ``predictions`` turns those columns into arrays, with ``cells`` for numbers and ``classes`` for labels.

``checked_reading`` runs the last two steps, looks for ``contradictions`` in the result, and words the advice where
a file can be read in several ways. ``groups`` reads the tables of ``method=debias``.
"""
