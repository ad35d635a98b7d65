"""Users' functions in Python and R: loading them, calling them, and noticing edits.

The mechanism is the same for both languages. A worker runs the user's file from the text that was
sent, and every call finds the file's objects as that run left them (`function.py`). A store keeps
a digest of each definition, which tells most edits at a glance (`edits.py`). The engine settles
the rest by computing stored results again.
"""
