"""What all readers of tables share: text, layouts, NumPy's files, columns and units."""
