"""Where the programs and data that ship with the package lie."""

from pathlib import Path


def bundled_folder(name: str) -> Path:
    """Returns the folder `models` or `datasets`, in an installed wheel or in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "bundled" / name
    return installed if installed.is_dir() else package.parent / name
