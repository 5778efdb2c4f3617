"""Replace cells by smaller ones, or by simplices."""
