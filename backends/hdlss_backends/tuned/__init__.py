"""Forms of the operations that are faster for one library or one kind of storage."""
