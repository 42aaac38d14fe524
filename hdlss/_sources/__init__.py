"""What users pass, as blocks of columns with names. `table.py` lists the kinds."""
