"""What `parfem check` and `parfem verify` find out about a case."""
