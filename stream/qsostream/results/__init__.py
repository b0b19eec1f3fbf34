"""The catalog, population statistics, figures and the report."""
