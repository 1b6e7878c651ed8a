"""Reports: the JSON summary, the terminal table and the HTML page."""
