"""Translate the files of a model family, and what the user says of them, into plain CF.

Each family has one file, such as ``roms.py``, that declares a `Convention` (``declaration.py``) and
is listed in ``families.py``. A declaration holds recipes: ways to get a position, an area, a mask
or a thickness from the files (``source.py``). The verb in ``standardize.py`` follows them for each
horizontal grid (``geometry.py``), attaches the results as coordinates (``translation.py``), and
masks the land (``land.py``).
"""
