"""Numbers and tables as C source, to the last digit."""

import math

from numpy.typing import NDArray


def c_number(value: float) -> str:
    if math.isnan(value):
        return '__builtin_nan("")'
    return repr(float(value)).replace("inf", "__builtin_inf()")


def c_table(name: str, values: NDArray, kind: str = "double") -> str:
    sizes = "".join(f"[{size}]" for size in values.shape)
    braces = str(values.astype(int if kind == "int" else float).tolist())
    return f"static const {kind} {name}{sizes} = {braces.replace('[', '{').replace(']', '}')};\n"
