"""The measurements of `hf-longconv bench`. Each module makes tables of cases, which `report.py` runs."""
