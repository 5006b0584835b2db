"""The former name of `missing.py`, which `storage/homes.py` still lists."""  # ALIAS: remove
