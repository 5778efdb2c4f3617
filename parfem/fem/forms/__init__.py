"""What parfem adds to the form language, and how forms are made ready for kernels."""
