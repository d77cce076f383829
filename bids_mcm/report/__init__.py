"""HTML reports: pictures from arrays, and pages from templates."""
