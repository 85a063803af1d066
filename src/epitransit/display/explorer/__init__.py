"""The explorer: sliders in a browser. Start reading at `page.py`."""
