"""Every warning: its code, its test and its words.

`register.py` says how a warning is declared. Each other module has the warnings on one subject, and
the first line of its docstring heads their table in docs/warnings.md. After a change to a
declaration, remake that page with `python docs/list_warnings.py`.
"""
