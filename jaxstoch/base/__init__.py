"""In: whatever a user passes.
Out: checked arguments, failures and warnings, numerical settings, physical constants.
"""
