"""What goes to the lab, and what its files mean.

`reader.py` takes a file's tables through `layout/`, `values/` and `verdicts/`, in that order.
"""
