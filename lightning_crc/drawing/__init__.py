"""Drawing plain arrays with matplotlib, which is imported on first use.

It knows no loss and no record, so both their ``plot`` methods and the functions of ``plots`` can call it.
"""
