"""Names and labels of samples and features: matching them, designs, tables and HTML."""
