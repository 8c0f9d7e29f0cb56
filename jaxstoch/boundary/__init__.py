"""In: a user's call, and the pure functions of the other folders.
Out: that call checked, compiled and placed on a device, with its failure raised and its doubts warned of.
"""
