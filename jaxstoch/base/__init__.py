"""In: whatever a user passes, and the machine that it runs on.
Out: checked arguments, failures and warnings, numerical settings, physical constants.
"""
