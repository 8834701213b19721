"""What depends on the operator that it was fitted to, and on the options: basis and lift."""
