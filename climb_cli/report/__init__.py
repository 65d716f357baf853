"""JSON, text, CSV and HTML from results. The fields are listed in docs/report.md."""
