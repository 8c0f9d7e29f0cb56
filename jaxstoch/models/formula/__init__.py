"""A potential typed as text: its words, its parser, and its value without overflow."""
