"""One self-contained HTML page that shows a run to a reader."""
