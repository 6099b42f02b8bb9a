"""One module for each output format. `lmmcli/writers.py` lists them."""
