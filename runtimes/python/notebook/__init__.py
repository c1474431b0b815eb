"""What makes a session behave as a notebook. `session.load` reads these modules on first use.

They import only each other, `session`, built-in modules and what `session.py` has imported, since a file of
the session's could stand in for any other module.
"""
