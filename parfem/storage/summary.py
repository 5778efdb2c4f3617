"""summary.json: how a run ended, for programs to read."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parfem.parallel.errors import InputError

NAME, FORMAT, VERSION = "summary.json", "parfem-summary", 1


def summary_text(summary: Mapping[str, Any]) -> str:
    """Strict JSON, in which a number that is not finite becomes null."""
    content = {"format": FORMAT, "format_version": VERSION, **summary}
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, or None if it has none that parfem wrote. Serial."""
    try:
        summary = json.loads((folder / NAME).read_bytes())
    except (OSError, ValueError):
        return None
    if not isinstance(summary, dict) or summary.get("format") != FORMAT:
        return None
    if (version := summary.get("format_version", VERSION)) > VERSION:
        raise InputError(f"{folder / NAME} has format {version}; upgrade parfem to read it")
    return summary
