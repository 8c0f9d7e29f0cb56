"""The parts of a report. A `*_section` adds to its text, summary and files; a `say_*` only to its text."""
