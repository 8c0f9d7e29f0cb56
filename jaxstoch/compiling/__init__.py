"""In: functions of arrays, and the machine that they run on.
Out: those functions compiled for the right device, and kept for the next process.
"""
