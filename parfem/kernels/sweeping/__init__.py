"""Kernels over cells that apply each basis in sweeps: axis by axis, or written out."""
