"""These modules turn the text of cells into dates, numbers, codes and reports. Start with `reports.py`."""
