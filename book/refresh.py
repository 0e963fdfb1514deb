"""Execute notebooks in place, and strip what differs from one machine to the next.

Usage: python book/refresh.py NOTEBOOK...
"""

import sys
from pathlib import Path

import nbformat
from execution import execute_all

KERNEL = {"display_name": "Python 3", "language": "python", "name": "python3"}

for path, notebook in execute_all(map(Path, sys.argv[1:])):
    notebook.metadata = {
        "kernelspec": KERNEL,
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }
    nbformat.write(notebook, path)
