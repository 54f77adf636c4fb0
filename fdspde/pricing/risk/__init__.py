"""What a price comes back as: its numbers, tables and plots."""
