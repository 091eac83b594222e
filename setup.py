"""Finds the packages. They lie in several top folders, which pyproject.toml cannot search."""

import tomllib
from pathlib import Path

from setuptools import find_packages, setup

folders = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]
inner = [f"{top}.{name}" for top, folder in folders.items() for name in find_packages(folder)]
setup(packages=[*folders, *inner])
