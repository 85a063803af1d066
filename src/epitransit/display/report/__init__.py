"""report.html: its words, tables and figures. Start reading at `page.py`."""
