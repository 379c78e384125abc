"""Whose a source file is, for messages that name the user's line."""

import sysconfig

_STANDARD = sysconfig.get_path("stdlib")


def is_installed(path: str) -> bool:
    return "site-packages" in path or "dist-packages" in path


def is_pythons_own(path: str) -> bool:
    return path.startswith((_STANDARD, "<frozen")) and not is_installed(path)
